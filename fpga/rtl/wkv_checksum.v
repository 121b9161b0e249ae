// The one's complement sum of a seed and of the bytes from..to-1 of a frame,
// where from is even. It appears five cycles after the frame's last word.
module wkv_checksum (
    input  wire         clk,
    input  wire         reset,
    input  wire         valid,
    input  wire         last,
    input  wire [5:0]   index, // of the word in its frame
    input  wire [255:0] data,
    input  wire [6:0]   from,
    input  wire [10:0]  to,
    input  wire [15:0]  seed,
    output wire         done,
    output reg  [15:0]  sum
);
  wire [5:0]  first_word = {4'd0, from[6:5]};
  wire [31:0] started = index < first_word ? 32'd0 : index == first_word ? ~32'd0 << from[4:0] : ~32'd0;
  wire [31:0] ended = index < to[10:5] ? 32'd0 : index == to[10:5] ? ~32'd0 << to[4:0] : ~32'd0;
  wire [31:0] wanted = started & ~ended;

  function [17:0] add4(input [63:0] b);
    add4 = ({2'd0, b[7:0], b[15:8]} + {2'd0, b[23:16], b[31:24]}) +
           ({2'd0, b[39:32], b[47:40]} + {2'd0, b[55:48], b[63:56]});
  endfunction

  reg [255:0] masked;
  reg [71:0]  quarters;
  reg [25:0]  total;
  reg [16:0]  folded;
  reg [15:0]  seed1, seed2;
  reg [1:0]   valids, firsts;
  reg [4:0]   lasts;

  integer i;
  always @(posedge clk) begin
    valids <= {valids[0], valid};
    firsts <= {firsts[0], index == 0};
    lasts  <= {lasts[3:0], valid && last};
    {seed2, seed1} <= {seed1, seed};
    if (valid) for (i = 0; i < 32; i = i + 1) masked[8*i+:8] <= wanted[i] ? data[8*i+:8] : 8'd0;
    if (valids[0]) for (i = 0; i < 4; i = i + 1) quarters[18*i+:18] <= add4(masked[64*i+:64]);
    if (valids[1])
      total <= (firsts[1] ? {10'd0, seed2} : total) +
               ({8'd0, quarters[17:0]} + {8'd0, quarters[35:18]}) +
               ({8'd0, quarters[53:36]} + {8'd0, quarters[71:54]});
    folded <= {1'b0, total[15:0]} + {7'd0, total[25:16]};
    sum    <= folded[15:0] + {15'd0, folded[16]};
    if (reset) {valids, lasts} <= 0;
  end

  assign done = lasts[4];
endmodule
