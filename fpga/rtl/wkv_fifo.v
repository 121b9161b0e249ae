// A queue that shows its oldest entry, from the second cycle after its push.
// While room is high it takes at least SLACK more entries.
module wkv_fifo #(
    parameter WIDTH = 8,
    parameter ADDR_BITS = 5,
    parameter SLACK = 1
) (
    input  wire             clk,
    input  wire             reset,
    input  wire             push,
    input  wire [WIDTH-1:0] in,
    output reg              room,
    output reg              valid,
    output wire [WIDTH-1:0] out,
    input  wire             pop
);
  localparam integer LIMIT = (1 << ADDR_BITS) - SLACK;

  reg  [ADDR_BITS:0] written, fetched;
  wire [ADDR_BITS:0] stored = written - fetched;
  wire fetch = written != fetched && (!valid || pop);

  wkv_ram #(.WIDTH(WIDTH), .ADDR_BITS(ADDR_BITS)) ram (
      .clk(clk),
      .write(push), .write_addr(written[ADDR_BITS-1:0]), .write_data(in),
      .read(fetch), .read_addr(fetched[ADDR_BITS-1:0]), .read_data(out));

  always @(posedge clk) begin
    if (push) written <= written + 1'b1;
    if (fetch) fetched <= fetched + 1'b1;
    valid <= fetch || valid && !pop;
    room  <= stored < LIMIT[ADDR_BITS:0];
    if (reset) {written, fetched, valid, room} <= 0;
  end
endmodule
