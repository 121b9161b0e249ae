`include "wkv_defs.vh"

// Recognises a command by the start of a request. A memcached command is known
// up to its key, and a RESP command up to the line feed after its name.
module wkv_command (
    input  wire         clk,
    input  wire         valid,
    input  wire [143:0] opening, // the first byte on top
    input  wire         empty,
    output reg  [`OP]   op,
    output reg          resp,
    output reg  [4:0]   known    // bytes
);
  localparam [15:0] CRLF = 16'h0d0a;

  // Clearing bit 5 makes a letter a capital, and makes nothing else a letter.
  wire [71:0] name = opening[79:8] & {9{8'hdf}};
  wire [7:0]  count = opening[135:128];
  wire [7:0]  size = opening[103:96];
  wire framed = opening[143:136] == "*" && opening[127:104] == {CRLF, "$"} && opening[95:80] == CRLF;

  wire three = size == "3" && opening[55:48] == 8'h0d;
  wire four  = size == "4" && opening[47:40] == 8'h0d;
  wire five  = size == "5" && opening[39:32] == 8'h0d;
  wire eight = size == "8" && opening[15:8] == 8'h0d;
  wire nine  = size == "9" && opening[7:0] == 8'h0d;

  function [`OP] when(input matched, input [`OP] then);
    when = matched ? then ^ `OP_UNKNOWN : 5'd0;
  endfunction

  // At most one line of each list matches.
  wire [`OP] resp_op = `OP_UNKNOWN ^ (
      when(count == "2" && three && name[71:48] == "GET", `OP_GET) |
      when(count == "3" && three && name[71:48] == "SET", `OP_SET) |
      when(count == "2" && three && name[71:48] == "DEL", `OP_DEL) |
      when(count == "3" && four && name[71:40] == "HGET", `OP_HGET) |
      when(count == "4" && four && name[71:40] == "HSET", `OP_HSET) |
      when(count == "3" && five && name[71:32] == "LPUSH", `OP_LPUSH) |
      when(count == "3" && five && name[71:32] == "RPUSH", `OP_RPUSH) |
      when(count == "2" && four && name[71:40] == "LPOP", `OP_LPOP) |
      when(count == "2" && four && name[71:40] == "RPOP", `OP_RPOP) |
      when(count == "3" && four && name[71:40] == "SADD", `OP_SADD) |
      when(count == "2" && four && name[71:40] == "SPOP", `OP_SPOP) |
      when(count == "3" && nine && name == "SISMEMBER", `OP_SISMEMBER) |
      when(count == "1" && eight && name[71:8] == "FLUSHALL", `OP_CLEAR));

  // Errors are not answered, or one forged datagram could keep two servers
  // busy with each other for ever.
  wire [`OP] text_op = `OP_UNKNOWN ^ (
      when(opening[143:112] == "get ", `OP_GET) |
      when(opening[143:112] == "set ", `OP_SET) |
      when(opening[143:88] == "delete ", `OP_DEL) |
      when(opening[143:104] == "ERROR" || opening[143:136] == "-", `OP_IGNORE));

  always @(posedge clk)
    if (valid) begin
      resp  <= opening[143:136] == "*";
      op    <= empty ? `OP_IGNORE : framed ? resp_op : text_op;
      known <= framed ? 5'd9 + {1'b0, size[3:0]} : opening[143:136] == "d" ? 5'd7 : 5'd4;
    end
endmodule
