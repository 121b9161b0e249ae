`include "wkv_defs.vh"

// Takes the frames in the order of their arrival, waits for their outcomes, and
// decides the fate of each. For a reply it works out the pieces and the length.
module wkv_planner (
    input  wire            clk,
    input  wire            reset,
    input  wire [3:0]      sample_bits, // one hit in 2^n goes to the host; 0 means none

    input  wire            order_valid,
    input  wire [`ORDER]   order,
    output wire            pop,
    input  wire [31:0]     completed,
    output reg  [`TICKET]  ticket,
    input  wire [`OUTCOME] outcome,

    output wire            fate_valid,
    output reg  [1:0]      fate,
    output wire            host_done,
    output wire [`STATUS]  status,
    output wire [6:0]      events, // the counters of wkv_registers

    output wire            plan_valid,
    input  wire            plan_ready,
    output reg  [`PIECES]  pieces,
    output reg  [4:0]      phrase,
    output wire [6:0]      phrase_len,
    output wire [6:0]      key_len,
    output wire [9:0]      value_len,
    output wire [79:0]     flags_text,
    output wire [3:0]      flags_digits,
    output wire [79:0]     number_text,
    output wire [3:0]      number_digits,
    output reg  [9:0]      body_len
);
  localparam [2:0] WAIT = 0, DECIDE = 1, CONVERT = 2, MEASURE = 3, OFFER = 4;
  localparam [`PIECES] PLAIN = 1 << `P_PHRASE,
                       COUNT = PLAIN | 1 << `P_NUMBER,
                       BULK = COUNT | 1 << `P_VALUE | 1 << `P_TAIL,
                       ITEM = BULK | 1 << `P_KEY | 1 << `P_FLAGS;

  reg [2:0]  state;
  reg [31:0] done;
  reg [30:0] noise;
  reg        sampled;
  reg [9:0]  fixed_len;

  wire [`OP]  op = order[`V_OP];
  wire        request = order[`V_REQUEST], host = order[`V_HOST], resp = order[`V_RESP];
  wire        standalone = order[`V_STANDALONE];
  wire [15:0] number = outcome[`OUT_NUMBER];

  assign status    = order[`O_FAULT] != `OK || !order[`O_RUNS] ? order[`O_FAULT] : outcome[`OUT_STATUS];
  assign key_len   = order[`O_KEY_LEN];
  assign value_len = number[9:0];

  wire ok = status == `OK;
  wire passes = state == WAIT && order_valid && !request;
  wire yields = op == `OP_GET || op == `OP_HGET || op == `OP_LPOP || op == `OP_RPOP || op == `OP_SPOP;

  always @*
    if (host) fate = `DISCARD;
    else if (!request || !standalone && (!ok || sampled)) fate = `FORWARD;
    else fate = order[`O_QUIET] ? `DISCARD : `REPLY;

  assign fate_valid = passes || state == DECIDE;
  assign host_done  = fate_valid && host;
  assign plan_valid = state == OFFER;
  assign pop        = fate_valid && fate != `REPLY || plan_valid && plan_ready;

  wire decided = state == DECIDE && !host;
  wire hit = decided && !standalone && fate == `REPLY;
  assign events = {decided && standalone && status >= `BAD_REQUEST, decided && standalone && status == `FULL,
                   decided && standalone, decided && fate == `FORWARD, hit && resp, hit && !resp, passes && !host};

  wire         flags_done, number_done;
  wire [767:0] unused_text;

  wkv_decimal flags (
      .clk(clk), .start(state == DECIDE), .number(ok && yields && !resp ? outcome[`OUT_FLAGS] : 32'd0),
      .done(flags_done), .text(flags_text), .digits(flags_digits));
  wkv_decimal length (
      .clk(clk), .start(state == DECIDE), .number({16'd0, ok ? number : 16'd0}),
      .done(number_done), .text(number_text), .digits(number_digits));
  wkv_phrases phrases (.phrase(phrase), .text(unused_text), .length(phrase_len));

  task say(input [4:0] what, input [`PIECES] with_pieces);
    {phrase, pieces} <= {what, with_pieces};
  endtask

  always @(posedge clk) begin
    noise   <= {noise[29:0], noise[30] ^ noise[27]};
    sampled <= sample_bits != 0 && (noise[14:0] & ~(15'h7fff << sample_bits)) == 0;
    done    <= done & ~({31'd0, pop} << ticket) | completed;
    if (pop) ticket <= ticket + 1'b1;

    case (state)
      WAIT: if (order_valid && request && (!order[`O_RUNS] || done[ticket])) state <= DECIDE;
      DECIDE: begin
        state <= fate == `REPLY ? CONVERT : WAIT;
        if (resp)
          case (status)
            `OK:
              if (yields) say(`SAY_BULK, BULK);
              else if (op[`OP_TYPE] == `LIST) say(`SAY_INTEGER, COUNT);
              else say(op == `OP_SET ? `SAY_OK : `SAY_ONE, PLAIN);
            `MISSING, `EXISTED: say(yields ? `SAY_NIL : `SAY_ZERO, PLAIN);
            `WRONG_TYPE: say(`SAY_WRONG_TYPE, PLAIN);
            `FULL: say(`SAY_RESP_FULL, PLAIN);
            `BAD_REQUEST: say(`SAY_RESP_BAD, PLAIN);
            default: say(`SAY_RESP_LARGE, PLAIN);
          endcase
        else
          case (status)
            `OK:
              if (yields) say(`SAY_VALUE, ITEM);
              else say(op == `OP_SET ? `SAY_STORED : `SAY_DELETED, PLAIN);
            `FULL: say(`SAY_TEXT_FULL, PLAIN);
            `BAD_REQUEST: say(op == `OP_UNKNOWN ? `SAY_ERROR : `SAY_TEXT_BAD, PLAIN);
            `LONG_NAME: say(`SAY_TEXT_LONG, PLAIN);
            `LONG_VALUE: say(`SAY_TEXT_LARGE, PLAIN);
            default: say(yields ? `SAY_END : `SAY_NOT_FOUND, PLAIN);
          endcase
      end
      CONVERT: begin
        // Beside the digits, an item has two spaces, two line ends and END.
        fixed_len <= pieces[`P_KEY] ? value_len + {3'd0, key_len} + 10'd11 :
                     pieces[`P_VALUE] ? value_len + 10'd4 : pieces[`P_NUMBER] ? 10'd2 : 10'd0;
        body_len  <= {3'd0, phrase_len} + (pieces[`P_NUMBER] ? {6'd0, number_digits} : 10'd0) +
                     (pieces[`P_FLAGS] ? {6'd0, flags_digits} : 10'd0);
        if (flags_done && number_done) state <= MEASURE;
      end
      MEASURE: {body_len, state} <= {body_len + fixed_len, OFFER};
      default: if (plan_ready) state <= WAIT;
    endcase
    if (reset) begin
      {state, done, ticket} <= 0;
      noise <= 1;
    end
  end
endmodule
