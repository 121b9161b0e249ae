// Grants the lowest of the requesters and selects its message. None starves:
// frames leave in order, so new work stops until the oldest is done.
module wkv_arbiter #(
    parameter PORTS = 2,
    parameter WIDTH = 8
) (
    input  wire [PORTS-1:0]       request,
    input  wire [PORTS*WIDTH-1:0] messages,
    output wire [PORTS-1:0]       grant,
    output reg  [WIDTH-1:0]       message
);
  assign grant = request & -request;

  integer i;
  always @* begin
    message = 0;
    for (i = 0; i < PORTS; i = i + 1) if (grant[i]) message = message | messages[i*WIDTH+:WIDTH];
  end
endmodule
