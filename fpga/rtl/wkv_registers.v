`include "wkv_defs.vh"

// The control and status registers, and the lease. docs/fpga.md lists them.
module wkv_registers #(
    parameter [31:0] PE_COUNTS = 32'h01010101,
    parameter CELL_BITS = 16
) (
    input  wire           clk,
    input  wire           reset,
    input  wire           write,
    input  wire [9:0]     write_index,
    input  wire [31:0]    write_data,
    input  wire           read,
    input  wire [9:0]     read_index,
    output reg  [31:0]    read_data,

    input  wire [`TIME]   now,
    input  wire [15:0]    free_cells,
    input  wire           clearing,
    input  wire           host_done,
    input  wire [`STATUS] host_status,
    input  wire [7:0]     events,

    output reg  [1:0]     serving, // the mode, or off without a lease
    output reg  [`TIME]   epoch,
    output reg  [3:0]     sample_bits,
    output reg  [31:0]    pe_limits,
    output reg  [31:0]    host_flags,
    output reg  [`TIME]   host_deadline,
    output wire           send
);
  localparam [31:0] IDENTITY_VALUE = "WKVF", VERSION_VALUE = {16'd1, 16'd0};
  localparam [9:0] IDENTITY = 0, VERSION = 1, PES = 2, CELLS = 3, MODE = 4, LEASE = 5, NOW_LOW = 6, NOW_HIGH = 7,
                   EPOCH_LOW = 8, EPOCH_HIGH = 9, SAMPLE = 10, PE_LIMITS = 11, FLAGS = 12, DEADLINE_LOW = 13,
                   DEADLINE_HIGH = 14, COMMAND = 15, RESULT = 16, FREE_CELLS = 17, STATE = 18, COUNTERS = 32;

  reg [1:0]     mode;
  reg [31:0]    lease, epoch_low;
  reg           leased, pending;
  reg [11:0]    now_high;
  reg [15:0]    commands;
  reg [`STATUS] status;
  reg [7:0]     counted;
  reg [255:0]   counters;

  // The lease names a moment, not a length, so a late write cannot prolong it.
  wire [31:0] lease_left = lease - now[31:0];
  wire        lapsed = !leased || lease_left == 0 || lease_left[31];

  assign send = write && write_index == COMMAND;

  integer i;
  always @(posedge clk) begin
    // The host may have changed anything meanwhile, so a cache stays off.
    if (lapsed && mode == `MODE_CACHE) mode <= `MODE_OFF;
    if (lapsed) leased <= 1'b0;
    serving <= lapsed ? `MODE_OFF : mode;

    if (host_done) {commands, status, pending} <= {commands + 1'b1, host_status, 1'b0};
    if (send) pending <= 1'b1;
    if (read && read_index == NOW_LOW) now_high <= now[43:32];
    counted <= events;
    for (i = 0; i < 8; i = i + 1) if (counted[i]) counters[32*i+:32] <= counters[32*i+:32] + 1'b1;

    if (write)
      case (write_index)
        MODE:          mode <= write_data < 3 ? write_data[1:0] : `MODE_OFF;
        LEASE:         {lease, leased} <= {write_data, 1'b1};
        EPOCH_LOW:     epoch_low <= write_data;
        EPOCH_HIGH:    epoch <= {write_data[11:0], epoch_low};
        SAMPLE:        sample_bits <= write_data[3:0];
        PE_LIMITS:     pe_limits <= write_data;
        FLAGS:         host_flags <= write_data;
        DEADLINE_LOW:  host_deadline[31:0] <= write_data;
        DEADLINE_HIGH: host_deadline[43:32] <= write_data[11:0];
        default: ;
      endcase
    if (reset) {mode, serving, leased, pending, commands, status, counted, counters, sample_bits, pe_limits, epoch} <= 0;
  end

  always @*
    case (read_index)
      IDENTITY:   read_data = IDENTITY_VALUE;
      VERSION:    read_data = VERSION_VALUE;
      PES:        read_data = PE_COUNTS;
      CELLS:      read_data = (1 << CELL_BITS) - 1;
      MODE:       read_data = {30'd0, mode};
      NOW_LOW:    read_data = now[31:0];
      NOW_HIGH:   read_data = {20'd0, now_high};
      RESULT:     read_data = {commands, 12'd0, pending, status};
      FREE_CELLS: read_data = {16'd0, free_cells};
      STATE:      read_data = {30'd0, clearing, leased};
      default:    read_data = read_index[9:3] == COUNTERS[9:3] ? counters[32*read_index[2:0]+:32] : 32'd0;
    endcase
endmodule
