`include "wkv_defs.vh"

// Sends each frame on as it came, or discards it, or sends its reply back to
// the port that it came from.
module wkv_egress (
    input  wire         clk,
    input  wire         reset,

    input  wire         fate_valid,
    input  wire [1:0]   fate,
    output wire         retired,

    input  wire         frame_valid,
    input  wire [255:0] frame_data,
    input  wire [31:0]  frame_keep,
    input  wire [127:0] frame_user,
    input  wire         frame_last,
    output wire         frame_pop,

    input  wire         reply_valid,
    input  wire [255:0] reply_data,
    input  wire         reply_last,
    input  wire [9:0]   reply_length,
    output wire         reply_pop,

    output wire         m_valid,
    input  wire         m_ready,
    output wire [255:0] m_data,
    output wire [31:0]  m_keep,
    output wire [127:0] m_user,
    output wire         m_last
);
  wire      room;
  reg       replying, within_frame;
  reg [7:0] port;

  assign frame_pop = fate_valid && frame_valid && room && !replying;
  assign reply_pop = replying && reply_valid && room;
  assign retired   = frame_pop && frame_last && fate != `REPLY || reply_pop && reply_last;

  // A reply looks as if the host had sent it on that port.
  wire [127:0] reply_user = {96'd0, port, port << 1, 6'd0, reply_length};
  wire [31:0]  reply_keep = reply_last && reply_length[4:0] != 0 ? ~(~32'd0 << reply_length[4:0]) : ~32'd0;

  wkv_fifo #(.WIDTH(417), .ADDR_BITS(3), .SLACK(2)) leaving (
      .clk(clk), .reset(reset), .room(room), .push(reply_pop || frame_pop && fate == `FORWARD),
      .in(replying ? {reply_last, reply_user, reply_keep, reply_data} : {frame_last, frame_user, frame_keep, frame_data}),
      .valid(m_valid), .out({m_last, m_user, m_keep, m_data}), .pop(m_valid && m_ready));

  always @(posedge clk) begin
    if (frame_pop) begin
      if (!within_frame) port <= frame_user[23:16];
      within_frame <= !frame_last;
      replying     <= frame_last && fate == `REPLY;
    end
    if (reply_pop && reply_last) replying <= 1'b0;
    if (reset) {replying, within_frame} <= 0;
  end
endmodule
