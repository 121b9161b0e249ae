`include "wkv_defs.vh"

// Hands out cells, one a cycle: freed ones from a stack on the chip, then ones
// that were never used. Cells are all of one size, so memory cannot fragment.
// A PE reserves all that a request needs first, so that no write fails half-way.
module wkv_allocator #(
    parameter PORTS = 4,
    parameter CELL_BITS = 16
) (
    input  wire                clk,
    input  wire                reset,
    input  wire [PORTS-1:0]    request,
    input  wire [PORTS*18-1:0] requests,
    output wire [PORTS-1:0]    grant,
    output reg  [PORTS-1:0]    answer,   // to a reservation or a taking
    output reg                 reserved,
    output reg  [15:0]         taken,
    output reg  [15:0]         free_cells
);
  localparam [15:0] CELLS = ~(16'hffff << CELL_BITS);

  wire [17:0] chosen;
  wkv_arbiter #(.PORTS(PORTS), .WIDTH(18)) arbiter (
      .request(request), .messages(requests), .grant(grant), .message(chosen));

  reg [PORTS-1:0]     asker;
  reg [1:0]           what;
  reg [15:0]          operand, newest;
  reg [CELL_BITS-1:0] depth;
  reg                 valid, from_stack;
  wire [15:0]         popped;

  wire gives = valid && what == `CELLS_GIVE;
  wire takes = valid && what == `CELLS_TAKE;
  wire fits = free_cells >= operand;

  wkv_ram #(.WIDTH(16), .ADDR_BITS(CELL_BITS)) stack (
      .clk(clk), .write(gives), .write_addr(depth + 1'b1), .write_data(operand),
      .read(takes), .read_addr(depth), .read_data(popped));

  always @* taken = from_stack ? popped : newest;

  always @(posedge clk) begin
    {valid, asker, what, operand} <= {request != 0, grant, chosen};
    answer     <= gives ? {PORTS{1'b0}} : asker;
    reserved   <= fits;
    from_stack <= depth != 0;
    if (valid && what == `CELLS_RESERVE && fits) free_cells <= free_cells - operand;
    if (gives) {free_cells, depth} <= {free_cells + 1'b1, depth + 1'b1};
    if (takes && depth != 0) depth <= depth - 1'b1;
    if (takes && depth == 0) newest <= newest + 1'b1;
    if (reset) begin
      {valid, asker, answer, depth, newest} <= 0;
      free_cells <= CELLS;
    end
  end
endmodule
