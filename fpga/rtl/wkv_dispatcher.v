`include "wkv_defs.vh"

// Hands each job, in order, to an idle PE of its type. A job waits while
// another PE holds its bucket, unless both only read. So the PEs need no locks,
// and requests for one key take effect in the order of their arrival.
module wkv_dispatcher #(
    parameter PES = 4,
    parameter [2*PES-1:0] TYPES = 8'b11_10_01_00,
    parameter CELL_BITS = 16
) (
    input  wire           clk,
    input  wire           reset,

    input  wire           job_valid,
    input  wire [`JOB]    job,
    output wire           job_pop,

    input  wire           sweep,
    input  wire [15:0]    sweep_bucket,
    output wire           swept,
    output reg            clear,
    input  wire           clearing,

    input  wire [PES-1:0] parked,
    input  wire [PES-1:0] busy,
    input  wire [PES-1:0] holding,
    output reg  [PES-1:0] start,
    output reg  [`JOB]    current
);
  localparam [1:0] EMPTY = 0, CHECK = 1, ISSUE = 2;
  localparam [15:0] BUCKETS = ~(16'hffff << CELL_BITS);

  reg [1:0] state;
  wire [`OP]  op = current[`J_OP];
  wire [31:0] hash = current[`J_KEY_HASH];
  wire        unused_hash = &hash[31:16];
  wire        open = state == EMPTY && !clear && !clearing;

  assign job_pop = open && job_valid;
  assign swept   = open && !job_valid && sweep;

  // Both are a cycle old, which errs on the safe side: only a start sets them.
  reg [PES-1:0] conflicts, candidates;

  genvar n;
  generate
    for (n = 0; n < PES; n = n + 1) begin : pe
      reg [15:0] bucket;
      reg        writes;
      always @(posedge clk) begin
        if (start[n]) {bucket, writes} <= {hash[15:0] & BUCKETS, op[`OP_WRITES]};
        conflicts[n]  <= holding[n] && bucket == (hash[15:0] & BUCKETS) && (writes || op[`OP_WRITES]);
        candidates[n] <= !busy[n] && !parked[n] && TYPES[2*n+:2] == op[`OP_TYPE];
      end
    end
  endgenerate

  always @(posedge clk) begin
    {start, clear} <= 0;
    case (state)
      EMPTY: begin
        if (job_pop || swept) {current, state} <= {job, CHECK};
        if (swept) {current[`J_OP], current[`J_KEY_LEN], current[`J_KEY_HASH]} <= {`OP_SWEEP, 7'd0, 16'd0, sweep_bucket};
      end
      CHECK: state <= ISSUE;
      default:
        if (op == `OP_CLEAR) begin
          if (busy == 0) {clear, state} <= {1'b1, EMPTY};
        end else if (conflicts == 0 && candidates != 0) {start, state} <= {candidates & -candidates, EMPTY};
    endcase
    if (reset) {state, start, clear} <= 0;
  end
endmodule
