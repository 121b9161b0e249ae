// A memory with one write port and one read port. The output keeps its value
// between reads.
module wkv_ram #(
    parameter WIDTH = 256,
    parameter ADDR_BITS = 10
) (
    input  wire                 clk,
    input  wire                 write,
    input  wire [ADDR_BITS-1:0] write_addr,
    input  wire [WIDTH-1:0]     write_data,
    input  wire                 read,
    input  wire [ADDR_BITS-1:0] read_addr,
    output reg  [WIDTH-1:0]     read_data
);
  // No user reads a word in the cycle that writes it.
  (* no_rw_check *) reg [WIDTH-1:0] words[0:(1<<ADDR_BITS)-1];

  always @(posedge clk) begin
    if (write) words[write_addr] <= write_data;
    if (read) read_data <= words[read_addr];
  end
endmodule
