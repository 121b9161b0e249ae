`include "wkv_defs.vh"

// Admits frames from the stream and from the host's mailbox, and gives each a
// ticket. Every word goes to the queue of frames; the first 64 of a frame also
// go to the classifier.
module wkv_ingress (
    input  wire           clk,
    input  wire           reset,

    input  wire           s_valid,
    output wire           s_ready,
    input  wire [255:0]   s_data,
    input  wire [31:0]    s_keep,
    input  wire [127:0]   s_user,
    input  wire           s_last,

    input  wire           mail_valid,
    output wire           mail_ready,
    input  wire [255:0]   mail_data,
    input  wire           mail_last,

    input  wire           room,    // in the queue of frames
    input  wire           retired, // a ticket comes back

    output reg            valid,
    output reg  [255:0]   data,
    output reg  [31:0]    keep,
    output reg  [127:0]   user,
    output reg            last,
    output reg            host,
    output reg  [`TICKET] ticket,
    output reg            inspect,
    output reg  [5:0]     index
);
  reg [5:0] out;      // tickets in use
  reg [6:0] words;    // of this frame so far, up to 64
  reg       mail_turn;

  wire between = words == 0;
  wire ready = room && !(between && out[5]);
  wire take = ready && (mail_turn ? mail_valid : s_valid);
  wire ends = mail_turn ? mail_last : s_last;

  assign s_ready    = ready && !mail_turn;
  assign mail_ready = ready && mail_turn;

  always @(posedge clk) begin
    valid   <= take;
    inspect <= take && !words[6];
    if (take) begin
      data  <= mail_turn ? mail_data : s_data;
      keep  <= mail_turn ? ~32'd0 : s_keep;
      user  <= s_user;
      last  <= ends;
      host  <= mail_turn;
      index <= words[5:0];
      words <= ends ? 7'd0 : words + {6'd0, !words[6]};
      if (between) ticket <= ticket + 1'b1;
    end
    if (take ? ends : between) mail_turn <= mail_valid && !(take && mail_turn);
    out <= out + {5'd0, take && between} - {5'd0, retired};
    if (reset) begin
      {valid, inspect, out, words, mail_turn} <= 0;
      ticket <= ~5'd0;
    end
  end
endmodule
