`include "wkv_defs.vh"

// Reads the Ethernet, IP, UDP and datagram headers of each frame, with up to
// two VLAN tags. The fields appear two cycles after the last word, and the
// verdict on the checksums four cycles after them.
module wkv_headers (
    input  wire          clk,
    input  wire          reset,
    input  wire          valid,
    input  wire          last,
    input  wire [5:0]    index,
    input  wire [255:0]  data,
    input  wire [31:0]   keep,

    output reg           parsed,
    output reg           datagram, // a whole, unfragmented request datagram
    output reg  [`ROUTE] route,
    output reg  [143:0]  opening,  // the first 18 bytes of its body, the first on top
    output reg  [6:0]    body,     // offsets in the frame
    output reg  [10:0]   stop,

    output wire          summed,
    output wire          intact
);
  function [255:0] big_endian(input [255:0] w);
    integer b;
    for (b = 0; b < 32; b = b + 1) big_endian[8*b+:8] = w[8*(31-b)+:8];
  endfunction

  function is_tag(input [15:0] ether_type);
    is_tag = ether_type == 16'h8100 || ether_type == 16'h88a8;
  endfunction

  // The first word says where everything else is.
  wire [255:0] word = big_endian(data);
  wire [1:0]   new_tags = !is_tag(word[159:144]) ? 2'd0 : !is_tag(word[127:112]) ? 2'd1 : 2'd2;
  wire [63:0]  lead = new_tags == 0 ? word[159:96] : new_tags == 1 ? word[127:64] : word[95:32];
  wire         new_ipv6 = lead[63:48] == 16'h86dd;
  wire         unused_lead = &lead[47:32];

  reg [767:0] head;
  reg [1:0]   tags;
  reg         ipv6;
  reg [15:0]  ip_length; // as its header has it
  reg         valid1, last1;
  reg [5:0]   index1;
  reg [255:0] data1;
  reg [31:0]  keep1;

  always @(posedge clk) begin
    valid1 <= valid && !reset;
    if (valid) begin
      {last1, index1, data1, keep1} <= {last, index, data, keep};
      if (index == 0) begin
        head[767:512] <= word;
        tags          <= new_tags;
        ipv6          <= new_ipv6;
        ip_length     <= new_ipv6 ? lead[15:0] : lead[31:16];
      end
      if (index == 1) head[511:256] <= word;
      if (index == 2) head[255:0] <= word;
    end
  end

  wire [6:0]  ip_at = 7'd14 + {3'd0, tags, 2'd0};
  wire [10:0] ip_end = ip_length[10:0] + {4'd0, ip_at + (ipv6 ? 7'd40 : 7'd0)};
  wire [15:0] udp_length = ipv6 ? ip_length : ip_length - 16'd20;

  // From the Ethernet type on, and from the UDP header on.
  wire [607:0] typed = tags == 0 ? head[671:64] : tags == 1 ? head[639:32] : head[607:0];
  wire [159:0] ip4 = typed[591:432];
  wire [319:0] ip6 = typed[591:272];
  wire [271:0] udp = ipv6 ? typed[271:0] : typed[431:160];
  wire unused_fields = &{ip4[151:110], ip4[95:88], ip4[79:64], ip6[315:272], ip6[263:256], udp[191:176], udp[159:144]};

  wire plain_ip = ipv6 ? ip6[319:316] == 6 && ip6[271:264] == 17
                       : typed[607:592] == 16'h0800 && ip4[159:152] == 8'h45 && ip4[109:96] == 0 && ip4[87:80] == 17;
  wire [15:0] udp_check = udp[223:208];
  wire        in_bounds = ip_length < 16'd1920 && ip_length >= (ipv6 ? 16'd16 : 16'd36);
  wire [31:0] reached = {keep1[30:0], 1'b1};
  wire        all_there = ip_end[10:5] < index1 || ip_end[10:5] == index1 && reached[ip_end[4:0]] ||
                          ip_end == {index1 + 1'b1, 5'd0} && keep1[31];

  reg [4:0] has_ip_check, has_udp_check;
  always @(posedge clk) begin
    parsed        <= valid1 && last1 && !reset;
    has_ip_check  <= {has_ip_check[3:0], !ipv6};
    has_udp_check <= {has_udp_check[3:0], udp_check != 0};
    if (valid1 && last1) begin
      datagram <= plain_ip && in_bounds && all_there && udp[239:224] == udp_length && udp[175:160] == 1 &&
                  !(ipv6 && udp_check == 0);
      route[`R_SERVER_MAC]  <= head[767:720];
      route[`R_CLIENT_MAC]  <= head[719:672];
      route[`R_TAGS]        <= head[671:608];
      route[`R_TAG_COUNT]   <= tags;
      route[`R_IPV6]        <= ipv6;
      route[`R_CLIENT]      <= ipv6 ? ip6[255:128] : {ip4[63:32], 96'd0};
      route[`R_SERVER]      <= ipv6 ? ip6[127:0] : {ip4[31:0], 96'd0};
      route[`R_CLIENT_PORT] <= udp[271:256];
      route[`R_SERVER_PORT] <= udp[255:240];
      route[`R_ID]          <= udp[207:192];
      opening <= udp[143:0];
      body    <= ip_at + (ipv6 ? 7'd56 : 7'd36);
      stop    <= ip_end;
    end
  end

  wire [15:0] ip_sum, udp_sum;
  wire        unused_done;

  wkv_checksum ip_checksum (
      .clk(clk), .reset(reset), .valid(valid1), .last(last1), .index(index1), .data(data1),
      .from(ip_at), .to({4'd0, ip_at + 7'd20}), .seed(16'd0), .done(unused_done), .sum(ip_sum));

  // Both IP headers end in the addresses, which the pseudo-header repeats.
  wkv_checksum udp_checksum (
      .clk(clk), .reset(reset), .valid(valid1), .last(last1), .index(index1), .data(data1),
      .from(ip_at + (ipv6 ? 7'd8 : 7'd12)), .to(ip_end), .seed(ip_length + (ipv6 ? 16'd17 : -16'd3)),
      .done(summed), .sum(udp_sum));

  assign intact = (&ip_sum || !has_ip_check[4]) && (&udp_sum || !has_udp_check[4]);
endmodule
