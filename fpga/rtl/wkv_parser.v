`include "wkv_defs.vh"

// Parses requests in the form that clients write them. Punctuation and digits
// take a cycle each; keys and values take a cycle for each word they lie in.
//
// The limits on every part keep it within a ticket's 32 words. It may read past
// the end of a short datagram, but then does not finish at that end.
module wkv_parser (
    input  wire             clk,
    input  wire             reset,

    input  wire             verdict_valid,
    input  wire [`VERDICT]  verdict,
    output wire             verdict_pop,

    output wire             fetch,
    output wire [9:0]       fetch_addr,
    input  wire [255:0]     fetched,

    input  wire [`TIME]     now,
    input  wire [`TIME]     epoch,
    input  wire [31:0]      host_flags,
    input  wire [`TIME]     host_deadline,

    // Runs of argument bytes. A part ends with a flush.
    output reg              append,
    output reg              flush,
    output reg  [255:0]     run,
    output reg  [4:0]       run_from,
    output reg  [5:0]       run_to,
    output reg  [9:0]       run_part, // its ticket and its first word

    output reg              order_valid,
    output reg  [`ORDER]    order,
    output reg              job_valid,
    output reg  [`J_PARSED] job
);
  localparam [3:0] IDLE = 0, PRIME = 1, KEY = 2, AFTER_KEY = 3, NUMBER = 4, NOREPLY = 5,
                   LINE_FEED = 6, DOLLAR = 7, DATA = 8, AFTER_DATA = 9, LOOK = 10, FINISH = 11;
  localparam [1:0] FLAGS = 0, EXPIRY = 1, LENGTH = 2;
  localparam [7:0] CR = 8'h0d, LF = 8'h0a;
  localparam [63:0] NOREPLY_CR = {"noreply", CR};

  reg [3:0]     state, after_line;
  reg [`TICKET] ticket;
  reg [255:0]   word;
  reg [7:0]     char;      // the byte at `at`, picked a cycle ahead
  reg [31:0]    blanks;    // the spaces and control characters of word, from the key on
  reg [4:0]     next_word;
  reg [9:0]     at, left;
  reg [4:0]     part;
  reg [1:0]     meaning;   // of the number
  reg [33:0]    number;
  reg [3:0]     steps;     // digits, letters or words so far
  reg [31:0]    flags, seconds;
  reg           negative, quiet;
  reg [6:0]     key_len, field_len;
  reg [9:0]     value_len;
  reg [`STATUS] fault;

  wire [`OP] op = verdict[`V_OP];
  wire       resp = verdict[`V_RESP];
  wire [6:0] start = verdict[`V_START];
  wire       parses = verdict[`V_REQUEST] && op != `OP_UNKNOWN && op != `OP_IGNORE;
  wire       has_field = op[`OP_TYPE] == `HASH;
  wire       has_value = op == `OP_SET || op == `OP_HSET || op == `OP_LPUSH || op == `OP_RPUSH ||
                         op == `OP_SADD || op == `OP_SISMEMBER;

  wire [4:0]  lane = at[4:0];
  wire        digit = char[7:4] == 3 && char[3:0] <= 9;
  wire [31:0] ahead = state == PRIME ? ~32'd0 << lane : ~32'd0;
  wire [9:0]  data_end = {5'd0, lane} + left;
  wire [9:0]  key_span = at - {3'd0, start};
  wire        too_long = part == `AT_VALUE ? number > 512 : number > 64;

  // A tree, for a chain of 32 choices would be the design's longest path.
  function [1:0] lowest_of_4(input [2:0] bits);
    lowest_of_4 = bits[0] ? 2'd0 : bits[1] ? 2'd1 : bits[2] ? 2'd2 : 2'd3;
  endfunction

  function [2:0] lowest_of_8(input [6:0] bits);
    lowest_of_8 = bits[3:0] != 0 ? {1'b0, lowest_of_4(bits[2:0])} : {1'b1, lowest_of_4(bits[6:4])};
  endfunction

  wire [11:0] lowest_in = {lowest_of_8(blanks[30:24]), lowest_of_8(blanks[22:16]),
                           lowest_of_8(blanks[14:8]), lowest_of_8(blanks[6:0])};
  wire [1:0]  quarter = lowest_of_4({blanks[23:16] != 0, blanks[15:8] != 0, blanks[7:0] != 0});
  wire [4:0]  first_blank = {quarter, quarter[1] ? (quarter[0] ? lowest_in[11:9] : lowest_in[8:6])
                                                 : (quarter[0] ? lowest_in[5:3] : lowest_in[2:0])};

  wire by_byte = state != IDLE && state != PRIME && state != KEY && state != DATA && state != LOOK && state != FINISH;
  wire [4:0] next_lane = state == LOOK ? lane : state == DATA ? data_end[4:0] : lane + 1'b1;
  wire advance = state == PRIME || by_byte && &lane || state == KEY && blanks == 0 ||
                 state == DATA && data_end[9:5] != 0;

  assign fetch       = state == IDLE ? verdict_valid && parses : advance;
  assign fetch_addr  = {ticket, state == IDLE ? {3'd0, start[6:5]} : next_word};
  assign verdict_pop = state == FINISH || state == IDLE && verdict_valid && !parses;

  wire [`TIME] deadline;
  wkv_expiry expiry (
      .clk(clk), .now(now), .epoch(epoch), .seconds(seconds), .negative(negative), .deadline(deadline));

  // As in memcached, a set that is too large removes the old value.
  wire whole = fault == `OK && {1'b0, at} == verdict[`V_STOP];
  wire removes = fault == `LONG_VALUE && !resp && {1'b0, at} <= verdict[`V_STOP];
  wire runs = state == FINISH && (whole || removes);

  task refuse(input [`STATUS] why);
    {fault, state} <= {why, FINISH};
  endtask

  task start_number(input [1:0] what);
    {meaning, number, steps, state} <= {what, 34'd0, 4'd0, NUMBER};
  endtask

  integer i;
  always @(posedge clk) begin
    if (fetch) next_word <= fetch_addr[4:0] + 1'b1;
    if (advance) begin
      word <= fetched;
      for (i = 0; i < 32; i = i + 1) blanks[i] <= ahead[i] && (fetched[8*i+5+:3] == 0 || fetched[8*i+:8] == " ");
    end
    if (by_byte) at <= at + 1'b1;
    char <= by_byte && &lane ? fetched[7:0] : word[8*next_lane+:8];

    append   <= state == KEY || state == DATA;
    flush    <= state == AFTER_KEY || state == AFTER_DATA || state == FINISH;
    run_from <= lane;
    run_to   <= advance ? 6'd32 : {1'b0, state == KEY ? first_blank : data_end[4:0]};
    run_part <= {ticket, part};
    if (state == KEY || state == DATA) run <= word;

    case (state)
      IDLE: begin
        {flags, seconds, negative, quiet, key_len, field_len, value_len, steps} <= 0;
        {at, part, fault} <= {3'd0, start, `AT_KEY, `OK};
        after_line <= op == `OP_CLEAR ? FINISH : DOLLAR;
        if (verdict_valid && parses) state <= PRIME;
      end
      PRIME: state <= resp ? LOOK : KEY;
      LOOK: state <= resp ? LINE_FEED : AFTER_KEY;
      KEY:
        if (!advance) {at[4:0], state} <= {first_blank, LOOK};
        else if (steps == 2) refuse(`LONG_NAME);
        else {at, steps} <= {at[9:5] + 1'b1, 5'd0, steps + 1'b1};
      AFTER_KEY: begin
        {key_len, steps, after_line} <= {key_span[6:0], 4'd0, FINISH};
        if (char == " " && op == `OP_SET) start_number(FLAGS);
        else if (char == " " && op == `OP_DEL) state <= NOREPLY;
        else if (char == CR && op != `OP_SET) state <= LINE_FEED;
        else refuse(`BAD_REQUEST);
        if (key_span == 0) refuse(`BAD_REQUEST);
        if (key_span > 64) refuse(`LONG_NAME);
      end
      NUMBER:
        if (digit) begin
          number <= (number << 3) + (number << 1) + {30'd0, char[3:0]};
          steps  <= steps + 1'b1;
          // Redis takes no leading zeros.
          if (steps == 10 || resp && steps != 0 && number == 0) refuse(`BAD_REQUEST);
        end else if (char == "-" && meaning == EXPIRY && steps == 0 && !negative) negative <= 1'b1;
        else if (steps == 0 || number[33:32] != 0) refuse(`BAD_REQUEST);
        else if (meaning != LENGTH) begin
          if (meaning == FLAGS) flags <= number[31:0];
          else {seconds, part} <= {number[31:0], `AT_VALUE};
          if (char == " ") start_number(meaning + 1'b1);
          else refuse(`BAD_REQUEST);
        end else begin
          {left, steps, after_line} <= {number[9:0], 4'd0, too_long ? FINISH : DATA};
          if (part == `AT_KEY) key_len <= number[6:0];
          if (part == `AT_FIELD) field_len <= number[6:0];
          if (part == `AT_VALUE) value_len <= number[9:0];
          if (too_long) fault <= part == `AT_VALUE ? `LONG_VALUE : `LONG_NAME;
          if (char == CR) state <= LINE_FEED;
          else if (char == " " && !resp) state <= NOREPLY;
          else refuse(`BAD_REQUEST);
        end
      NOREPLY: begin
        steps <= steps + 1'b1;
        if (char != NOREPLY_CR[{~steps[2:0], 3'd0}+:8]) refuse(`BAD_REQUEST);
        else if (steps == 7) {quiet, state} <= {1'b1, LINE_FEED};
      end
      LINE_FEED:
        if (char == LF) state <= after_line;
        else refuse(`BAD_REQUEST);
      DOLLAR:
        if (char == "$") start_number(LENGTH);
        else refuse(`BAD_REQUEST);
      DATA: begin
        at   <= advance ? {at[9:5] + 1'b1, 5'd0} : {at[9:5], data_end[4:0]};
        left <= data_end - 10'd32;
        if (!advance) state <= AFTER_DATA;
      end
      AFTER_DATA: begin
        if (part == `AT_KEY && has_field) {part, after_line} <= {`AT_FIELD, DOLLAR};
        else if (part != `AT_VALUE && has_value) {part, after_line} <= {`AT_VALUE, DOLLAR};
        else after_line <= FINISH;
        if (char == CR) state <= LINE_FEED;
        else refuse(`BAD_REQUEST);
      end
      default: state <= IDLE;
    endcase

    order_valid       <= verdict_pop;
    order[`O_VERDICT] <= verdict[`O_VERDICT];
    order[`O_RUNS]    <= runs && op != `OP_CLEAR;
    order[`O_QUIET]   <= state == FINISH ? quiet : op == `OP_IGNORE;
    order[`O_FAULT]   <= state != FINISH || fault == `OK && !whole ? `BAD_REQUEST : fault;
    order[`O_KEY_LEN] <= key_len;

    job_valid <= runs;
    if (state == FINISH) begin
      job[`J_OP]        <= fault == `OK ? op : `OP_DEL;
      job[`J_TICKET]    <= ticket;
      job[`J_KEY_LEN]   <= key_len;
      job[`J_FIELD_LEN] <= field_len;
      job[`J_VALUE_LEN] <= value_len;
      job[`J_FLAGS]     <= verdict[`V_HOST] ? host_flags : flags;
      job[`J_DEADLINE]  <= verdict[`V_HOST] ? host_deadline : deadline;
      job[`J_TEXT]      <= !resp;
    end

    if (verdict_pop) ticket <= ticket + 1'b1;
    if (reset) {state, ticket, append, flush, order_valid, job_valid} <= 0;
  end
endmodule
