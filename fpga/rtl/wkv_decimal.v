// Converts a number to decimal by shifting and adding three, four bits a cycle.
// The text is right-aligned, with spaces before it.
module wkv_decimal (
    input  wire        clk,
    input  wire        start,
    input  wire [31:0] number,
    output wire        done,
    output reg  [79:0] text,
    output reg  [3:0]  digits
);
  function [39:0] shift_in(input [39:0] bcd, input [3:0] bits);
    integer b, d;
    begin
      shift_in = bcd;
      for (b = 3; b >= 0; b = b - 1) begin
        for (d = 0; d < 10; d = d + 1) shift_in[4*d+:4] = adjust(shift_in[4*d+:4]);
        shift_in = {shift_in[38:0], bits[b]};
      end
    end
  endfunction

  // A table, so that synthesis spends no carry chain on it.
  function [3:0] adjust(input [3:0] digit);
    case (digit)
      4'd5:    adjust = 4'd8;
      4'd6:    adjust = 4'd9;
      4'd7:    adjust = 4'd10;
      4'd8:    adjust = 4'd11;
      4'd9:    adjust = 4'd12;
      default: adjust = digit;
    endcase
  endfunction

  reg [31:0] rest;
  reg [39:0] value;
  reg [3:0]  steps; // the last one writes the text

  integer i;
  always @(posedge clk)
    if (start) begin
      value <= 0;
      {rest, steps} <= number[31:12] == 0 ? {number[11:0], 20'd0, 4'd4} : {number, 4'd9};
    end else if (steps > 1) begin
      value <= shift_in(value, rest[31:28]);
      rest  <= rest << 4;
      steps <= steps - 1'b1;
    end else if (steps == 1) begin
      steps <= 0;
      for (i = 0; i < 10; i = i + 1)
        if (i == 0 || value >> 4 * i != 0) {text[8*i+:8], digits} <= {4'h3, value[4*i+:4], i[3:0] + 4'd1};
        else text[8*i+:8] <= " ";
    end

  assign done = steps == 0;
endmodule
