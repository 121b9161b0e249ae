`include "wkv_defs.vh"

// A processing element: runs one job at a time on keys of one type.
//
// It walks the key's hash chain. A list is doubly linked from its key's node.
// The fields of a hash and the members of a set form a digital search tree on
// the bits of their hashes, and are also chained from newest to oldest. Only
// the newest is ever removed alone, and that is always a leaf. Any PE can free
// a key of any type, by that chain, after it has let go of the bucket.
module wkv_pe #(
    parameter [1:0] TYPE = `STRING,
    parameter CELL_BITS = 16
) (
    input  wire           clk,
    input  wire           reset,
    input  wire           start,
    input  wire [`JOB]    new_job,
    output wire           busy,
    output reg            holding,

    output reg            accessing,
    output reg  [`ACCESS] access,
    output reg  [255:0]   node,
    input  wire           granted,
    input  wire           answer,
    input  wire           answer_is_header,
    input  wire           answer_is_last,
    input  wire           answer_differs,
    input  wire           answer_expired,
    input  wire [255:0]   answer_data,

    output reg            asking,
    output reg  [17:0]    ask,
    input  wire           ask_granted,
    input  wire           ask_answer,
    input  wire           reserved,
    input  wire [15:0]    taken
);
  localparam [4:0]
      IDLE = 0, WAIT = 1,
      // Searching.
      BUCKET = 2, FIRST_KEY = 3, VISIT = 4, KEY = 5, ABSENT = 6, ELEMENT = 7, COMPARE = 8,
      // Writing a node.
      RESERVE = 9, RESERVED = 10, TAKE = 11, TAKEN = 12, NAME = 13, RESIZE = 14, GROWN = 15, VALUE = 16, PUT = 17,
      LINK = 18, LINKED = 19,
      // Finishing.
      POPPED = 20, SET_HEAD = 21, SET_TAIL = 22, SET_COUNT = 23, UNLINK = 24, POST = 25, LOAD = 26,
      // Freeing.
      FREE_VALUE = 27, FREE_NODE = 28, FREED = 29, DOOMED = 30;
  localparam [15:0] BUCKETS = ~(16'hffff << CELL_BITS);
  localparam TREE = TYPE == `HASH || TYPE == `SET;

  reg [`JOB] job;
  wire [`OP]  op = {TYPE, job[2:0]};
  wire [9:0]  value_len = job[`J_VALUE_LEN];
  wire [31:0] key_hash = job[`J_KEY_HASH], inner_hash = job[`J_INNER_HASH];
  wire unused_job = &{job[4:3], key_hash[31:16]};

  wire sweeps  = op == `OP_SWEEP;
  wire deletes = op == `OP_DEL || sweeps;
  wire pops    = op == `OP_LPOP || op == `OP_RPOP || op == `OP_SPOP;
  wire creates = op[`OP_WRITES] && !deletes && !pops;
  wire at_tail = op == `OP_RPUSH || op == `OP_RPOP;

  reg [4:0]     state, resume;
  reg [4:0]     step;                   // counts the words of an access
  reg [15:0]    at;                     // the node in hand
  reg [21:0]    link, key_link;         // {cell, word, lane} that points to it, and to the key
  reg [15:0]    root, next_key;         // the key's node and its successor
  reg [15:0]    head, tail, count;      // of the key's elements
  reg [3:0]     cells;                  // of the value of the node in hand
  reg [4:0]     depth;
  reg [`STATUS] status;
  reg           inner;                  // the node in hand is an element
  reg           fresh;                  // and is new
  reg           same, compared, expired;
  reg           dropping;               // the whole key goes
  reg           again;                  // and then the job starts afresh

  function [4:0] words_of(input [9:0] bytes);
    words_of = bytes[9:5] + {4'd0, bytes[4:0] != 0};
  endfunction

  function [3:0] cells_of(input [9:0] bytes);
    cells_of = bytes[9:6] + {3'd0, bytes[5:0] != 0};
  endfunction

  reg [4:0] key_words, field_words, value_words, load_words;
  reg [3:0] value_cells;

  wire       is_root = TYPE != `STRING && !inner; // of a collection, which has no value
  wire [6:0] name_len = !inner ? job[`J_KEY_LEN] : TYPE == `HASH ? job[`J_FIELD_LEN] : 7'd0;
  wire [4:0] name_words = !inner ? key_words : TYPE == `HASH && !dropping ? field_words : 5'd0;
  wire [4:0] name_at = inner ? `AT_FIELD : `AT_KEY;
  wire [3:0] wanted = is_root ? 4'd0 : value_cells;
  wire       loads = status == `OK && (op == `OP_GET || op == `OP_HGET || pops) && load_words != 0;
  wire [2:0] last_cell = cells[2:0] - 1'b1;
  wire       rightwards = inner_hash[depth];
  wire [15:0] child = rightwards ? node[`N_B] : node[`N_A];

  assign busy = state != IDLE;

  task touch(input [2:0] kind, input [15:0] number, input [1:0] word, input [4:0] slot, input last);
    {accessing, access[`A_KIND], access[`A_CELL], access[`A_WORD], access[`A_SLOT], access[`A_LAST]} =
        {1'b1, kind, number, word, slot, last};
  endtask

  task touch_value(input [2:0] kind, input [4:0] words);
    touch(kind, node[128+16*step[3:1]+:16], `WORD_DATA + {1'b0, step[0]}, `AT_VALUE | step, step + 1'b1 == words);
  endtask

  task poke(input [21:0] place, input [15:0] value);
    begin
      touch(`DO_POKE, place[21:6], place[5:4], 0, 1'b1);
      {access[`A_LANE], access[`A_VALUE]} = {place[3:0], value};
    end
  endtask

  // What each state asks of the crossbar and the allocator.
  always @* begin
    {accessing, access, asking, ask} = 0;
    access[`A_TICKET] = job[`J_TICKET];
    case (state)
      BUCKET: touch(`DO_HEADER, key_hash[15:0] & BUCKETS, `WORD_BUCKET, 0, 1'b1);
      VISIT: touch(step == 0 ? `DO_HEADER : `DO_MATCH, at, step[1:0], name_at | {4'd0, step[1]}, step == name_words);
      COMPARE: touch_value(`DO_MATCH, value_words);
      NAME: touch(`DO_STORE, at, `WORD_DATA + step[1:0], name_at | step, step + 1'b1 == name_words);
      VALUE: touch_value(`DO_STORE, value_words);
      LOAD: touch_value(`DO_LOAD, load_words);
      PUT: touch(`DO_PUT, at, `WORD_HEADER, 0, 1'b1);
      LINK: poke(link, pops ? 16'd0 : at);
      UNLINK: poke(key_link, next_key);
      SET_HEAD: poke({root, `WORD_HEADER, `LANE_A}, head);
      SET_TAIL: poke({root, `WORD_HEADER, `LANE_B}, tail);
      SET_COUNT: poke({root, `WORD_HEADER, `LANE_COUNT}, count);
      POST: begin
        touch(`DO_POST, 0, 0, 0, !loads);
        {access[`A_LANE], access[`A_VALUE]} = {1'b0, status, TYPE == `LIST && creates ? count : {6'd0, node[`N_VALUE_LEN]}};
      end
      RESERVE: {asking, ask} = {1'b1, `CELLS_RESERVE, 12'd0,
                                (value_cells > cells ? value_cells - cells : 4'd0) + {3'd0, fresh} + {3'd0, is_root}};
      TAKE: {asking, ask} = {1'b1, `CELLS_TAKE, 16'd0};
      RESIZE: {asking, ask} = {cells != wanted, cells < wanted ? `CELLS_TAKE : `CELLS_GIVE, node[128+16*last_cell+:16]};
      FREE_VALUE: {asking, ask} = {cells != 0, `CELLS_GIVE, node[128+16*last_cell+:16]};
      FREE_NODE: {asking, ask} = {1'b1, `CELLS_GIVE, at};
      default: ;
    endcase
  end

  wire sent = granted && access[`A_LAST];

  task finish(input [`STATUS] how);
    {status, state} <= {how, POST};
  endtask

  task visit(input [15:0] next, input [4:0] judge);
    {at, resume, state} <= {next, judge, VISIT};
  endtask

  task follow_chain;
    if (node[`N_NEXT] == 0) state <= ABSENT;
    else visit(node[`N_NEXT], KEY);
  endtask

  task add_node;
    {fresh, cells, state} <= {1'b1, 4'd0, RESERVE};
  endtask

  integer i;
  always @(posedge clk) begin
    if (granted) step <= sent ? 5'd0 : step + 1'b1;
    if (answer && answer_is_header) begin
      {node, expired, same, compared} <= {answer_data, answer_expired, 2'b10};
      {cells, load_words} <= {cells_of(answer_data[`N_VALUE_LEN]), words_of(answer_data[`N_VALUE_LEN])};
    end
    if (answer && !answer_is_header && answer_differs) same <= 1'b0;

    case (state)
      IDLE:
        if (start) begin
          job         <= new_job;
          key_words   <= words_of({3'd0, new_job[`J_KEY_LEN]});
          field_words <= words_of({3'd0, new_job[`J_FIELD_LEN]});
          value_words <= words_of(new_job[`J_VALUE_LEN]);
          value_cells <= cells_of(new_job[`J_VALUE_LEN]);
          {holding, state} <= {1'b1, BUCKET};
        end
      WAIT: if (answer && answer_is_last) state <= resume;

      BUCKET: begin
        {inner, fresh, dropping, again, count, depth, status} <= 0;
        link <= {key_hash[15:0] & BUCKETS, `WORD_BUCKET, `LANE_NEXT};
        if (sent) {resume, state} <= {FIRST_KEY, WAIT};
      end
      FIRST_KEY: follow_chain;
      VISIT: if (sent) state <= WAIT;
      KEY:
        if (sweeps ? !expired : !same || node[`N_NAME_LEN] != job[`J_KEY_LEN]) begin
          link <= {at, `WORD_HEADER, `LANE_NEXT};
          follow_chain;
        end else begin
          {root, key_link, next_key, head, tail} <= {at, link, node[`N_NEXT], node[`N_A], node[`N_B]};
          count <= node[`N_TYPE] == `STRING ? 16'd0 : node[`N_COUNT];
          if (expired && !op[`OP_WRITES]) finish(`MISSING);
          else if (expired || deletes) {dropping, again, state} <= {1'b1, expired && !sweeps, UNLINK};
          else if (op == `OP_SET) state <= RESERVE;
          else if (node[`N_TYPE] != TYPE) finish(`WRONG_TYPE);
          else if (TYPE == `STRING) finish(`OK);
          else begin
            {inner, link} <= {1'b1, at, `WORD_HEADER, `LANE_B};
            if (pops) visit(at_tail ? node[`N_B] : node[`N_A], POPPED);
            else if (TREE) visit(node[`N_B], ELEMENT);
            else add_node;
          end
        end
      ABSENT:
        if (creates) add_node;
        else if (sweeps) {holding, state} <= {1'b0, IDLE};
        else finish(`MISSING);
      ELEMENT:
        if (!TREE) state <= IDLE;
        else if (!same || node[`N_NAME_LEN] != name_len || node[`N_HASH] != inner_hash[31:16] ||
                 TYPE == `SET && node[`N_VALUE_LEN] != value_len) begin
          {link, depth} <= {at, `WORD_HEADER, rightwards ? `LANE_B : `LANE_A, depth + 1'b1};
          if (child == 0) state <= ABSENT;
          else visit(child, ELEMENT);
        end else if (TYPE == `SET && !compared && value_words != 0) {compared, state} <= {1'b1, COMPARE};
        else if (op == `OP_HSET) {status, state} <= {`EXISTED, RESERVE};
        else finish(op == `OP_SADD ? `EXISTED : `OK);
      COMPARE: if (sent) state <= WAIT;

      RESERVE: if (ask_granted) state <= RESERVED;
      RESERVED:
        if (ask_answer) begin
          if (reserved) state <= fresh ? TAKE : RESIZE;
          // As in memcached, a set that fails leaves no old value behind.
          else if (TYPE == `STRING && job[`J_TEXT] && !fresh) {status, dropping, state} <= {`FULL, 1'b1, UNLINK};
          else finish(`FULL);
        end
      TAKE: if (ask_granted) state <= TAKEN;
      TAKEN: if (ask_answer) {at, state} <= {taken, name_words != 0 ? NAME : RESIZE};
      NAME: if (sent) state <= RESIZE;
      RESIZE:
        if (cells == wanted) begin
          node[`N_NAME_LEN]  <= name_len;
          node[`N_TYPE]      <= TYPE;
          node[`N_VALUE_LEN] <= is_root ? 10'd0 : value_len;
          if (!inner) {node[`N_FLAGS], node[`N_DEADLINE]} <= {job[`J_FLAGS], job[`J_DEADLINE]};
          if (fresh) node[`N_NEXT] <= inner ? head : 16'd0;
          if (fresh && inner)
            {node[`N_A], node[`N_B], node[`N_PARENT], node[`N_PARENT_LANE], node[`N_HASH]} <=
                {TREE ? 16'd0 : tail, 16'd0, link[21:6], link[3:0], inner_hash[31:16]};
          state <= wanted != 0 ? VALUE : PUT;
        end else if (ask_granted) begin
          if (cells < wanted) state <= GROWN;
          else cells <= cells - 1'b1;
        end
      GROWN:
        if (ask_answer) begin
          for (i = 0; i < 8; i = i + 1) if (cells[2:0] == i[2:0]) node[128+16*i+:16] <= taken;
          {cells, state} <= {cells + 1'b1, RESIZE};
        end
      VALUE: if (sent) state <= PUT;
      PUT:
        if (sent) begin
          if (TYPE == `LIST && inner) link <= at_tail ? {tail, `WORD_HEADER, `LANE_NEXT} : {head, `WORD_HEADER, `LANE_A};
          state <= !fresh ? POST : TYPE == `LIST && inner && count == 0 ? LINKED : LINK;
        end
      LINK: if (sent) state <= TYPE == `STRING ? POST : pops ? SET_HEAD : LINKED;
      LINKED:
        if (is_root) {root, inner, link, state} <= {at, 1'b1, at, `WORD_HEADER, `LANE_B, TAKE};
        else begin
          if (!at_tail || count == 0) head <= at;
          if (at_tail || count == 0) tail <= at;
          {count, state} <= {count + 1'b1, SET_HEAD};
        end

      POPPED: begin
        if (at_tail) tail <= node[`N_A];
        else head <= node[`N_NEXT];
        {count, link} <= {count - 1'b1, node[`N_PARENT], `WORD_HEADER, node[`N_PARENT_LANE]};
        state <= count == 1 ? UNLINK : TREE ? LINK : SET_HEAD;
      end
      SET_HEAD: if (sent) state <= TREE ? SET_COUNT : SET_TAIL;
      SET_TAIL: if (sent) state <= SET_COUNT;
      SET_COUNT: if (sent) state <= POST;
      UNLINK: if (sent) state <= again || sweeps ? FREE_VALUE : POST;
      POST, LOAD:
        if (state == POST && granted && loads) {step, state} <= {5'd0, LOAD};
        else if (sent) begin
          holding <= 1'b0;
          if (dropping || pops && status == `OK) state <= FREE_VALUE;
          else if (op == `OP_SET && status == `OK) {dropping, state} <= {1'b1, FREED}; // what a collection held
          else state <= IDLE;
        end

      FREE_VALUE:
        if (cells == 0) state <= FREE_NODE;
        else if (ask_granted) cells <= cells - 1'b1;
      FREE_NODE: if (ask_granted) state <= FREED;
      FREED:
        if (dropping && count != 0) begin
          inner <= 1'b1;
          visit(head, DOOMED);
        end else if (!dropping && count == 0) {dropping, at, state} <= {1'b1, root, FREE_NODE}; // popped empty
        else if (again) state <= BUCKET;
        else {holding, state} <= {1'b0, IDLE};
      DOOMED: {head, count, state} <= {node[`N_NEXT], count - 1'b1, FREE_VALUE};
      default: state <= IDLE;
    endcase
    if (reset) {state, holding, step} <= 0;
  end
endmodule
