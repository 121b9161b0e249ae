// An AXI4-Lite slave for 32-bit registers. Writes are of whole registers.
module wkv_axi_lite (
    input  wire        clk,
    input  wire        reset,

    input  wire [11:0] awaddr,
    input  wire        awvalid,
    output wire        awready,
    input  wire [31:0] wdata,
    input  wire        wvalid,
    output wire        wready,
    output reg         bvalid,
    input  wire        bready,
    input  wire [11:0] araddr,
    input  wire        arvalid,
    output wire        arready,
    output reg  [31:0] rdata,
    output reg         rvalid,
    input  wire        rready,

    output reg         write,
    output reg  [9:0]  write_index,
    output reg  [31:0] write_data,
    output reg         read,
    output reg  [9:0]  read_index,
    input  wire [31:0] read_data
);
  wire unused_offsets = &{awaddr[1:0], araddr[1:0]};

  assign {awready, wready, arready} = {write, write, read};

  always @(posedge clk) begin
    write  <= awvalid && wvalid && !write && !bvalid;
    bvalid <= write || bvalid && !bready;
    {write_index, write_data} <= {awaddr[11:2], wdata};

    read       <= arvalid && !read && !rvalid;
    rvalid     <= read || rvalid && !rready;
    read_index <= araddr[11:2];
    if (read) rdata <= read_data;
    if (reset) {write, bvalid, read, rvalid} <= 0;
  end
endmodule
