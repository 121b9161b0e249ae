`include "wkv_defs.vh"

// Empties the hash table after a reset and on the host's command. While memory
// is short, it also offers one bucket after another to be rid of expired keys.
module wkv_janitor #(
    parameter CELL_BITS = 16
) (
    input  wire           clk,
    input  wire           reset,
    input  wire           clear,
    output reg            clearing,
    output reg  [`ACCESS] access,
    input  wire           granted,

    input  wire [15:0]    free_cells,
    output reg            sweep,
    output reg  [15:0]    bucket,
    input  wire           swept
);
  localparam [15:0] LAST = ~(16'hffff << CELL_BITS);

  reg [6:0] pause;

  always @* begin
    access = 0;
    {access[`A_KIND], access[`A_CELL], access[`A_WORD]} = {`DO_POKE, bucket, `WORD_BUCKET};
  end

  always @(posedge clk) begin
    pause <= pause + 1'b1;
    if (pause == 0) sweep <= free_cells < LAST / 8;
    if (swept) sweep <= 1'b0;
    if (granted || swept) bucket <= bucket + 1'b1 & LAST;
    if (granted && bucket == LAST) clearing <= 1'b0;
    if (clear || reset) {clearing, bucket, sweep, pause} <= {1'b1, 24'd0};
  end
endmodule
