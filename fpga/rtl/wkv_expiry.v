`include "wkv_defs.vh"

// Turns memcached's expiry time into a deadline, in three cycles.
module wkv_expiry (
    input  wire         clk,
    input  wire [`TIME] now,
    input  wire [`TIME] epoch, // the Unix time of the reset
    input  wire [31:0]  seconds,
    input  wire         negative,
    output reg  [`TIME] deadline
);
  localparam [31:0] LONGEST_RELATIVE = 30 * 24 * 60 * 60;

  wire [`TIME] s = {12'd0, seconds};
  reg  [`TIME] millis;
  reg  [44:0]  base, sum;

  always @(posedge clk) begin
    millis   <= (s << 10) - (s << 4) - (s << 3);
    base     <= seconds > LONGEST_RELATIVE ? -{1'b0, epoch} : {1'b0, now};
    sum      <= base + {1'b0, millis};
    deadline <= seconds == 0 ? `NEVER : negative || sum[44] ? 44'd0 : sum[`TIME];
  end
endmodule
