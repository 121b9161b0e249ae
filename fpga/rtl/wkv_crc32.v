// The CRC-32 of Ethernet, a word a cycle.
module wkv_crc32 (
    input  wire         clk,
    input  wire         restart,
    input  wire         valid,
    input  wire [255:0] data,
    output wire [31:0]  crc
);
  localparam [31:0] POLYNOMIAL = 32'hedb88320;

  // The CRC is linear, so each of its bits is the parity of some input bits.
  function [255:0] taps(input [4:0] of);
    integer    at;
    reg [31:0] effect;
    begin
      effect = POLYNOMIAL;
      for (at = 255; at >= 0; at = at - 1) begin
        taps[at] = effect[of];
        effect   = effect >> 1 ^ (effect[0] ? POLYNOMIAL : 32'd0);
      end
    end
  endfunction

  reg  [31:0]  state;
  wire [255:0] mixed = data ^ {224'd0, state};

  genvar i;
  generate
    for (i = 0; i < 32; i = i + 1) begin : bits
      localparam [255:0] TAPS = taps(i);
      always @(posedge clk)
        if (restart) state[i] <= 1'b1;
        else if (valid) state[i] <= ^(mixed & TAPS);
    end
  endgenerate

  assign crc = ~state;
endmodule
