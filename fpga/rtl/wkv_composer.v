`include "wkv_defs.vh"

// Writes a planned reply as runs of bytes, a run a cycle. Its headers are those
// that dataplane/frame makes, with the UDP checksum left at zero.
module wkv_composer (
    input  wire           clk,
    input  wire           reset,
    input  wire           room, // for the longest reply

    input  wire           plan_valid,
    output wire           plan_ready,
    input  wire [`TICKET] new_ticket,
    input  wire [`ROUTE]  new_route,
    input  wire [`PIECES] new_pieces,
    input  wire [4:0]     new_phrase,
    input  wire [6:0]     new_phrase_len,
    input  wire [6:0]     new_key_len,
    input  wire [9:0]     new_value_len,
    input  wire [79:0]    new_flags_text,
    input  wire [3:0]     new_flags_digits,
    input  wire [79:0]    new_number_text,
    input  wire [3:0]     new_number_digits,
    input  wire [9:0]     body_len,

    output wire           result_read,
    output wire [9:0]     result_addr,
    input  wire [255:0]   result,

    output reg            append,
    output reg            flush,
    output wire [255:0]   run,
    output wire [4:0]     run_from,
    output reg  [5:0]     run_count,
    output reg  [17:0]    shape // {IPv6, offset of the UDP header, its length}
);
  localparam [15:0] CRLF = 16'h0d0a;
  localparam [`PIECES] FRAMING = 1 << `P_ETHERNET | 1 << `P_IP | 1 << `P_UDP | 1 << `P_FLUSH;

  reg [`PIECES] todo;
  reg [`TICKET] ticket;
  reg [`ROUTE]  route;
  reg [4:0]     phrase;
  reg [6:0]     phrase_left, key_left;
  reg [9:0]     value_left;
  reg [79:0]    flags_text, number_text;
  reg [3:0]     flags_digits, number_digits, step;
  reg           is_item;
  reg [15:0]    udp_len, ip_id;
  reg [18:0]    address_sum, ip_sum;
  reg [16:0]    ip_folded;

  wire [`PIECES] piece = todo & -todo;
  wire [127:0]   client = route[`R_CLIENT], server = route[`R_SERVER];
  wire [127:0]   new_client = new_route[`R_CLIENT], new_server = new_route[`R_SERVER];
  wire [63:0]    tags = route[`R_TAGS];
  wire [1:0]     tag_count = route[`R_TAG_COUNT];
  wire           ipv6 = route[`R_IPV6];
  wire [95:0]    macs = {route[`R_CLIENT_MAC], route[`R_SERVER_MAC]};
  wire [15:0]    ether_type = ipv6 ? 16'h86dd : 16'h0800;
  wire [15:0]    ip_check = ~(ip_folded[15:0] + {15'd0, ip_folded[16]});
  wire [5:0]     ethernet_len = 6'd14 + {2'd0, tag_count, 2'd0};
  wire           unused_addresses = &{new_client[95:0], new_server[95:0]};

  wire [767:0] text;
  wire [6:0]   unused_length;
  wkv_phrases phrases (.phrase(phrase), .text(text), .length(unused_length));

  // A phrase starts with its partial word; a key or a value ends with it.
  wire [6:0] phrase_last = phrase_left - 1'b1;
  wire       more = piece[`P_PHRASE] && phrase_left > 32 || piece[`P_KEY] && key_left > 32 ||
                    piece[`P_VALUE] && value_left > 32;

  assign plan_ready  = todo == 0 && room;
  assign result_read = piece[`P_KEY] || piece[`P_VALUE];
  assign result_addr = {ticket, piece[`P_KEY] ? `AT_KEY : `AT_VALUE} | {6'd0, step};

  // A literal is right-aligned with its first byte on top, as Verilog has it.
  reg [255:0] literal;
  reg         is_literal;

  function [255:0] stream_order(input [255:0] w);
    integer b;
    for (b = 0; b < 32; b = b + 1) stream_order[8*b+:8] = w[8*(31-b)+:8];
  endfunction

  assign run      = is_literal ? literal : result;
  assign run_from = is_literal ? -run_count[4:0] : 5'd0;

  reg [255:0] bytes;
  reg [5:0]   count;
  always @* begin
    {bytes, count} = 0;
    (* parallel_case *)
    case (1'b1)
      piece[`P_ETHERNET]: begin
        bytes[175:0] = tag_count == 0 ? {64'd0, macs, ether_type} :
                       tag_count == 1 ? {32'd0, macs, tags[63:32], ether_type} : {macs, tags, ether_type};
        count = ethernet_len;
      end
      piece[`P_IP]:
        if (ipv6) {bytes[191:0], count} = {32'h6000_0000, udp_len, 8'd17, 8'd64, server, 6'd24};
        else {bytes[159:0], count} = {16'h4500, udp_len + 16'd20, ip_id, 16'd0, 8'd64, 8'd17, ip_check,
                                      server[127:96], client[127:96], 6'd20};
      piece[`P_IPV6]: {bytes[127:0], count} = {client, 6'd16};
      piece[`P_UDP]:
        {bytes[127:0], count} = {route[`R_SERVER_PORT], route[`R_CLIENT_PORT], udp_len, 16'd0,
                                 route[`R_ID], 16'd0, 16'd1, 16'd0, 6'd16};
      piece[`P_PHRASE]: begin
        bytes = phrase_last[6] ? text[767:512] : phrase_last[5] ? text[511:256] : text[255:0];
        count = {1'b0, phrase_last[4:0]} + 1'b1;
      end
      piece[`P_KEY]: count = more ? 6'd32 : key_left[5:0];
      piece[`P_FLAGS]: {bytes[95:0], count} = {" ", flags_text, " ", {2'd0, flags_digits} + 6'd2};
      piece[`P_NUMBER]: {bytes[95:0], count} = {number_text, CRLF, {2'd0, number_digits} + 6'd2};
      piece[`P_VALUE]: count = more ? 6'd32 : value_left[5:0];
      piece[`P_TAIL]: {bytes[55:0], count} = {CRLF, "END", CRLF, is_item ? 6'd7 : 6'd2};
      default: ;
    endcase
  end

  always @(posedge clk) begin
    {append, flush} <= {todo != 0 && !piece[`P_FLUSH], piece[`P_FLUSH]};
    if (todo != 0) begin
      {literal, is_literal, run_count} <= {stream_order(bytes), !result_read, count};
      shape <= {ipv6, {1'b0, ethernet_len} + (ipv6 ? 7'd40 : 7'd20), udp_len[9:0]};
    end
    step <= more ? step + 1'b1 : 4'd0;
    if (!more) todo <= todo & ~piece;
    if (piece[`P_PHRASE]) phrase_left <= {phrase_last[6:5], 5'd0};
    if (piece[`P_KEY]) key_left <= key_left - 7'd32;
    if (piece[`P_VALUE]) value_left <= value_left - 10'd32;
    if (piece[`P_FLUSH]) ip_id <= ip_id + 1'b1;

    // The route stands for several cycles before its plan is offered.
    address_sum <= {3'd0, new_client[127:112]} + {3'd0, new_client[111:96]} +
                   {3'd0, new_server[127:112]} + {3'd0, new_server[111:96]};
    ip_folded   <= {1'b0, ip_sum[15:0]} + {14'd0, ip_sum[18:16]};

    if (plan_valid && plan_ready) begin
      todo <= new_pieces | FRAMING | {10'd0, new_route[`R_IPV6]} << `P_IPV6;
      {ticket, route, phrase, is_item} <= {new_ticket, new_route, new_phrase, new_pieces[`P_KEY]};
      {phrase_left, key_left, value_left} <= {new_phrase_len, new_key_len, new_value_len};
      {flags_text, flags_digits} <= {new_flags_text, new_flags_digits};
      {number_text, number_digits} <= {new_number_text, new_number_digits};
      udp_len <= {6'd0, body_len + 10'd16};
      ip_sum  <= address_sum + {3'd0, ip_id} + {9'd0, body_len} + (19'h4500 + 19'h4011 + 19'd36);
    end
    if (reset) {todo, append, flush, ip_id} <= 0;
  end
endmodule
