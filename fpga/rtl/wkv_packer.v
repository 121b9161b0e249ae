// Joins runs of bytes into whole words, a run a cycle. A flush, which carries
// no bytes, sends what is left with zeros after it. A word leaves three cycles
// after the input that completes it, with the tag of that input.
module wkv_packer #(
    parameter TAG_BITS = 1
) (
    input  wire                clk,
    input  wire                reset,
    input  wire                append,
    input  wire                flush,
    input  wire [255:0]        data,
    input  wire [4:0]          from,
    input  wire [5:0]          count,
    input  wire [TAG_BITS-1:0] tag,
    output reg                 word_valid,
    output reg  [255:0]        word,
    output reg                 flushed,
    output reg  [TAG_BITS-1:0] word_tag
);
  function [255:0] rotate(input [255:0] d, input [4:0] by);
    begin
      rotate = d;
      if (by[0]) rotate = {rotate[247:0], rotate[255:248]};
      if (by[1]) rotate = {rotate[239:0], rotate[255:240]};
      if (by[2]) rotate = {rotate[223:0], rotate[255:224]};
      if (by[3]) rotate = {rotate[191:0], rotate[255:192]};
      if (by[4]) rotate = {rotate[127:0], rotate[255:128]};
    end
  endfunction

  // Stage 1 finds where the run goes.
  reg [4:0]          fill, start, turn;
  reg [255:0]        data1;
  reg                append1, flush1, fills;
  reg [TAG_BITS-1:0] tag1;
  wire [5:0] reach = {1'b0, fill} + count;

  // Stage 2 turns it into place.
  reg [255:0]        turned;
  reg [31:0]         old;
  reg                append2, flush2, complete;
  reg [TAG_BITS-1:0] tag2;

  // Stage 3 merges it with the bytes that wait.
  reg [255:0] waiting;

  integer i;
  always @(posedge clk) begin
    {append1, flush1, tag1} <= {append, flush, tag};
    start <= fill;
    fills <= reach[5];
    turn  <= fill - from;
    if (append) {fill, data1} <= {reach[4:0], data};
    if (flush) fill <= 0;

    {append2, flush2, tag2} <= {append1, flush1, tag1};
    if (append1) turned <= rotate(data1, turn);
    old      <= ~(~32'd0 << start);
    complete <= append1 && fills || flush1 && start != 0;

    {word_valid, flushed, word_tag} <= {complete, flush2, tag2};
    if (complete)
      for (i = 0; i < 32; i = i + 1)
        word[8*i+:8] <= old[i] ? waiting[8*i+:8] : flush2 ? 8'd0 : turned[8*i+:8];
    if (append2)
      for (i = 0; i < 32; i = i + 1) if (complete || !old[i]) waiting[8*i+:8] <= turned[8*i+:8];

    if (reset) {fill, append1, flush1, append2, flush2, complete, word_valid, flushed} <= 0;
  end
endmodule
