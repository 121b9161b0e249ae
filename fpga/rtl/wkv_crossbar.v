`include "wkv_defs.vh"

// Joins the PEs to the memory port and to the tickets' words, an access a
// cycle. Keys and values move and are compared here, so a PE sees only headers.
//
// The memory must carry out its commands in order. It may take any time.
module wkv_crossbar #(
    parameter PORTS = 4
) (
    input  wire                 clk,
    input  wire                 reset,
    input  wire [`TIME]         now,

    input  wire [PORTS-1:0]     request,
    input  wire [PORTS*308-1:0] requests, // {header, access}
    output wire [PORTS-1:0]     grant,
    output wire [PORTS-1:0]     answer,
    output wire                 answer_is_header,
    output wire                 answer_is_last,
    output wire                 answer_differs,
    output wire                 answer_expired,
    output reg  [255:0]         answer_data,

    output wire                 argument_read,
    output wire [9:0]           argument_addr,
    input  wire [255:0]         argument,
    output wire                 result_write,
    output wire [9:0]           result_addr,
    output wire                 outcome_write,
    output wire [`TICKET]       outcome_ticket,
    output wire [`OUTCOME]      outcome,
    output wire [31:0]          completed, // a bit for each ticket

    output wire                 mem_valid,
    input  wire                 mem_ready,
    output wire                 mem_write,
    output wire [17:0]          mem_addr,
    output wire [255:0]         mem_wdata,
    output wire [31:0]          mem_wstrb,
    input  wire                 mem_rvalid,
    input  wire [255:0]         mem_rdata
);
  reg [PORTS-1:0] owner1, owner2;
  reg [`ACCESS]   access1, access2;
  reg [255:0]     header1, header2;
  reg             valid1, valid2, returned;

  wire         room;
  wire         move = !valid2 || mem_ready;
  wire [307:0] chosen;
  wire [PORTS-1:0] first;

  wkv_arbiter #(.PORTS(PORTS), .WIDTH(308)) arbiter (
      .request(request), .messages(requests), .grant(first), .message(chosen));

  assign grant = move && room ? first : {PORTS{1'b0}};

  always @(posedge clk) begin
    if (move) begin
      {valid1, owner1, header1, access1} <= {room && request != 0, first, chosen};
      {valid2, owner2, header2, access2} <= {valid1, owner1, header1, access1};
    end
    returned <= mem_rvalid;
    if (mem_rvalid) answer_data <= mem_rdata;
    if (reset) {valid1, valid2, returned} <= 0;
  end

  assign argument_read = move && valid1;
  assign argument_addr = {access1[`A_TICKET], access1[`A_SLOT]};

  wire [2:0] kind = access2[`A_KIND];
  wire [3:0] lane = access2[`A_LANE];

  assign mem_valid = valid2 && kind != `DO_POST;
  assign mem_write = kind[2];
  assign mem_addr  = {access2[`A_CELL], access2[`A_WORD]};
  assign mem_wdata = kind == `DO_POKE ? {16{access2[`A_VALUE]}} : kind == `DO_PUT ? header2 : argument;
  assign mem_wstrb = kind == `DO_POKE ? 32'd3 << {lane, 1'b0} : ~32'd0;

  assign outcome_write  = valid2 && move && kind == `DO_POST;
  assign outcome_ticket = access2[`A_TICKET];
  assign outcome        = {header2[`N_FLAGS], access2[`A_VALUE], lane[2:0]};

  // What each read is for waits here until its data returns.
  wire [PORTS-1:0] reader;
  wire [2:0]       purpose;
  wire [255:0]     expected;
  wire             unused_valid;

  wkv_fifo #(.WIDTH(PORTS + 270), .ADDR_BITS(6), .SLACK(4)) reads (
      .clk(clk), .reset(reset), .room(room), .push(mem_valid && mem_ready && !mem_write),
      .in({owner2, kind, access2[`A_LAST], access2[`A_TICKET], access2[`A_SLOT], argument}),
      .valid(unused_valid), .out({reader, purpose, answer_is_last, result_addr, expected}), .pop(returned));

  // A PE does not wait for its loads: the last of them completes the ticket.
  assign answer           = returned && purpose != `DO_LOAD ? reader : {PORTS{1'b0}};
  assign answer_is_header = purpose == `DO_HEADER;
  assign answer_differs   = answer_data != expected;
  assign answer_expired   = answer_data[`N_DEADLINE] <= now;
  assign result_write     = returned && !answer_is_header;
  assign completed        = {31'd0, outcome_write && access2[`A_LAST]} << outcome_ticket |
                            {31'd0, returned && purpose == `DO_LOAD && answer_is_last} << result_addr[9:5];
endmodule
