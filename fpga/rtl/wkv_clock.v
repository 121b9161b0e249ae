`include "wkv_defs.vh"

// Counts milliseconds.
module wkv_clock #(
    parameter CLOCK_KHZ = 160000
) (
    input  wire         clk,
    input  wire         reset,
    input  wire [31:0]  skip_ms,
    output reg  [`TIME] now
);
  localparam integer LAST = CLOCK_KHZ - 1;

  reg [19:0] cycle;
  reg        tick;

  always @(posedge clk) begin
    tick  <= cycle == LAST[19:0];
    cycle <= cycle == LAST[19:0] ? 20'd0 : cycle + 1'b1;
    now   <= now + {12'd0, skip_ms} + {43'd0, tick};
    if (reset) {cycle, tick, now} <= 0;
  end
endmodule
