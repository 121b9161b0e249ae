`include "wkv_defs.vh"

// Decides which frames are requests for the board. It takes a word every cycle
// and gives one route and one verdict for each frame.
module wkv_classifier (
    input  wire            clk,
    input  wire            reset,

    input  wire            valid,
    input  wire            last,
    input  wire [5:0]      index,
    input  wire [255:0]    data,
    input  wire [31:0]     keep,
    input  wire [7:0]      source_port,
    input  wire            host,

    input  wire [1:0]      mode, // off unless the lease holds
    input  wire            write,
    input  wire [9:0]      write_index,
    input  wire [31:0]     write_data,

    output wire            route_valid,
    output wire [`ROUTE]   route,
    output wire            verdict_valid,
    output reg  [`VERDICT] verdict
);
  localparam [7:0] MAC_PORTS = 8'b0101_0101;

  // A longer frame is judged at its 64th word, so that it need not fit the queue.
  wire cut = &index;

  wire         datagram, intact, text_served, resp_served, resp;
  wire [143:0] opening;
  wire [6:0]   body;
  wire [10:0]  stop;
  wire [`OP]   op;
  wire [4:0]   known;

  wkv_headers headers (
      .clk(clk), .reset(reset), .valid(valid), .last(last || cut), .index(index), .data(data), .keep(keep),
      .parsed(route_valid), .datagram(datagram), .route(route), .opening(opening), .body(body), .stop(stop),
      .summed(verdict_valid), .intact(intact));

  wkv_rules rules (
      .clk(clk), .reset(reset), .write(write), .write_index(write_index), .write_data(write_data),
      .valid(route_valid), .route(route), .text(text_served), .resp(resp_served));

  wkv_command command (
      .clk(clk), .valid(route_valid), .opening(opening), .empty(stop == {4'd0, body}),
      .op(op), .resp(resp), .known(known));

  // A number in a name is the count of cycles since the frame's last word. The
  // mode is the one at that word, so that a frame which follows the host's
  // command to empty the board is never judged by an earlier mode.
  reg            host1, host2, host3, datagram3, wanted4, sound4;
  reg [1:0]      mode1, mode2, mode3;
  reg            from_mac;
  reg [6:0]      body3;
  reg [10:0]     stop3;
  reg [`VERDICT] verdict4, verdict5, verdict6;

  wire cached_read = op == `OP_GET || op == `OP_HGET || op == `OP_SISMEMBER;
  wire at_mac = index == 0 ? (source_port & MAC_PORTS) != 0 : from_mac;

  always @(posedge clk) begin
    if (valid) from_mac <= at_mac;
    {host1, mode1} <= {host, at_mac && !cut ? mode : `MODE_OFF};
    {host2, mode2} <= {host1, mode1};
    {host3, mode3, datagram3, body3, stop3} <= {host2, mode2, datagram, body, stop};

    sound4  <= datagram3;
    wanted4 <= mode3 == `MODE_STANDALONE || mode3 == `MODE_CACHE && cached_read;
    verdict4[`V_REQUEST]    <= 1'b0;
    verdict4[`V_HOST]       <= host3;
    verdict4[`V_STANDALONE] <= mode3 == `MODE_STANDALONE;
    verdict4[`V_RESP]       <= resp;
    verdict4[`V_OP]         <= op == `OP_CLEAR && !host3 ? `OP_UNKNOWN : op;
    verdict4[`V_START]      <= body3 + {2'd0, known};
    verdict4[`V_STOP]       <= stop3;

    verdict5 <= verdict4;
    verdict5[`V_REQUEST] <= sound4 && (verdict4[`V_HOST] || wanted4 && (verdict4[`V_RESP] ? resp_served : text_served));
    verdict6 <= verdict5;
  end

  always @* begin
    verdict = verdict6;
    verdict[`V_REQUEST] = verdict6[`V_REQUEST] && intact;
  end
endmodule
