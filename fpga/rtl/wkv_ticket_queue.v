// A queue with at most one entry for each ticket, which therefore never fills.
module wkv_ticket_queue #(
    parameter WIDTH = 8
) (
    input  wire             clk,
    input  wire             reset,
    input  wire             push,
    input  wire [WIDTH-1:0] in,
    output wire             valid,
    output wire [WIDTH-1:0] out,
    input  wire             pop
);
  wire unused_room;

  wkv_fifo #(.WIDTH(WIDTH), .ADDR_BITS(5)) fifo (
      .clk(clk), .reset(reset), .push(push), .in(in), .room(unused_room),
      .valid(valid), .out(out), .pop(pop));
endmodule
