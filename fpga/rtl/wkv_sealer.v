// Packs a reply's runs into words and holds them until their UDP checksum is
// known, since it goes in front of what it covers.
module wkv_sealer (
    input  wire         clk,
    input  wire         reset,
    output wire         room, // for the longest reply

    input  wire         append,
    input  wire         flush,
    input  wire [255:0] run,
    input  wire [4:0]   run_from,
    input  wire [5:0]   run_count,
    input  wire [17:0]  shape,

    output wire         valid,
    output reg  [255:0] data,
    output wire         last,
    output wire [9:0]   length,
    input  wire         pop
);
  wire         word_valid, unused_flushed, ipv6;
  wire [255:0] word;
  wire [6:0]   udp_at;
  wire [9:0]   udp_len;

  wkv_packer #(.TAG_BITS(18)) packer (
      .clk(clk), .reset(reset), .append(append), .flush(flush), .data(run), .from(run_from), .count(run_count),
      .tag(shape), .word_valid(word_valid), .word(word), .flushed(unused_flushed), .word_tag({ipv6, udp_at, udp_len}));

  reg  [4:0] index, sent;
  wire [9:0] frame_len = {3'd0, udp_at} + udp_len;
  wire       ends = {index + 1'b1, 5'd0} >= frame_len;

  wire         summed, unused_words_valid, unused_shapes_valid;
  wire [15:0]  sum, check;
  wire [6:0]   check_at;
  wire [255:0] stored;

  wkv_checksum checksum (
      .clk(clk), .reset(reset), .valid(word_valid), .last(ends), .index({1'b0, index}), .data(word),
      .from(udp_at - (ipv6 ? 7'd32 : 7'd8)), .to({1'b0, frame_len}), .seed({6'd0, udp_len} + 16'd17),
      .done(summed), .sum(sum));

  wkv_fifo #(.WIDTH(257), .ADDR_BITS(9), .SLACK(32)) words (
      .clk(clk), .reset(reset), .push(word_valid), .in({ends, word}), .room(room),
      .valid(unused_words_valid), .out({last, stored}), .pop(pop));

  wkv_ticket_queue #(.WIDTH(17)) shapes (
      .clk(clk), .reset(reset), .push(word_valid && ends), .in({udp_at + 7'd6, frame_len}),
      .valid(unused_shapes_valid), .out({check_at, length}), .pop(pop && last));

  // A checksum of zero would mean that there is none.
  wkv_ticket_queue #(.WIDTH(16)) checks (
      .clk(clk), .reset(reset), .push(summed), .in(&sum ? sum : ~sum), .valid(valid), .out(check), .pop(pop && last));

  // With 0 to 2 tags and either IP header, these are the places it can have.
  integer i;
  always @* begin
    data = stored;
    for (i = 40; i <= 68; i = i + 4)
      if (check_at == i[6:0] && sent == i[9:5]) data[8*i[4:0]+:16] = {check[7:0], check[15:8]};
  end

  always @(posedge clk) begin
    if (word_valid) index <= ends ? 5'd0 : index + 1'b1;
    if (pop) sent <= last ? 5'd0 : sent + 1'b1;
    if (reset) {index, sent} <= 0;
  end
endmodule
