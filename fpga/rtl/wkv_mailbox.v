// A frame that the host writes through registers. It takes the same path as one
// from the wire, so it is ordered with the requests, and its checksums guard it
// against lost writes.
module wkv_mailbox (
    input  wire         clk,
    input  wire         reset,
    input  wire         write,
    input  wire [7:0]   write_index,
    input  wire [31:0]  write_data,
    input  wire         send,
    input  wire [4:0]   last_word,

    output reg          valid,
    input  wire         ready,
    output wire [255:0] data,
    output wire         last
);
  reg [4:0] at, stop;
  wire [4:0] next = valid ? at + 1'b1 : 5'd0;

  assign last = at == stop;

  genvar n;
  generate
    for (n = 0; n < 8; n = n + 1) begin : lanes
      wkv_ram #(.WIDTH(32), .ADDR_BITS(5)) lane (
          .clk(clk), .write(write && write_index[2:0] == n), .write_addr(write_index[7:3]), .write_data(write_data),
          .read(!valid || ready), .read_addr(next), .read_data(data[32*n+:32]));
    end
  endgenerate

  always @(posedge clk) begin
    if (!valid) {valid, at, stop} <= {send, next, last_word};
    else if (ready) {valid, at} <= {!last, next};
    if (reset) valid <= 1'b0;
  end
endmodule
