`include "wkv_defs.vh"

// The served addresses and the allow-list. Two cycles after a route, text and
// resp say in which protocols its sender may be answered.
module wkv_rules (
    input  wire          clk,
    input  wire          reset,
    input  wire          write,
    input  wire [9:0]    write_index, // of the register
    input  wire [31:0]   write_data,
    input  wire          valid,
    input  wire [`ROUTE] route,
    output reg           text,
    output reg           resp
);
  localparam SERVICES = 8, SOURCES = 16;

  wire [127:0] client = route[`R_CLIENT];
  wire [47:0]  client_mac = route[`R_CLIENT_MAC];
  wire         ipv6 = route[`R_IPV6];
  wire         unused_route = &{route[`R_TAGS], route[`R_TAG_COUNT], route[`R_ID], client_mac};

  reg [SERVICES-1:0] serves_text, serves_resp;
  reg [SOURCES-1:0]  allows, denies;

  genvar n;
  generate
    for (n = 0; n < SERVICES; n = n + 1) begin : service
      reg [191:0] place; // address, MAC and port
      reg [2:0]   kind;  // IPv6, RESP, memcached
      wire mine = write && write_index[9:3] == 7'h08 + n;
      integer w;
      always @(posedge clk) begin
        if (mine) begin
          for (w = 0; w < 6; w = w + 1) if (write_index[2:0] == w[2:0]) place[32*(5-w)+:32] <= write_data;
          if (write_index[2:0] == 6) kind <= write_data[2:0];
        end
        if (valid)
          {serves_resp[n], serves_text[n]} <=
              kind[2] == ipv6 && place == {route[`R_SERVER], route[`R_SERVER_MAC], route[`R_SERVER_PORT]} ? kind[1:0] : 2'd0;
        if (reset) kind <= 0;
      end
    end

    for (n = 0; n < SOURCES; n = n + 1) begin : source
      reg [255:0] prefix; // address and mask
      reg [2:0]   kind;   // IPv6, deny, allow
      wire mine = write && write_index[9:4] == 6'h10 + n;
      integer w;
      always @(posedge clk) begin
        if (mine) begin
          for (w = 0; w < 8; w = w + 1) if (write_index[3:0] == w[3:0]) prefix[32*(7-w)+:32] <= write_data;
          if (write_index[3:0] == 8) kind <= write_data[2:0];
        end
        if (valid)
          {denies[n], allows[n]} <= kind[2] == ipv6 && (client & prefix[127:0]) == prefix[255:128] ? kind[1:0] : 2'd0;
        if (reset) kind <= 0;
      end
    end
  endgenerate

  // No single host sends from these, whatever the list allows.
  wire [7:0] top = client[127:120];
  wire no_host = ipv6 ? top == 8'hff || client[127:64] == 0
                      : top == 0 || top == 127 || top[7:4] == 4'he || &client[127:96];
  reg  forged;
  wire admitted = !forged && allows != 0 && denies == 0;

  always @(posedge clk) begin
    forged <= no_host || client_mac[40] || route[`R_CLIENT_PORT] == 0;
    text   <= admitted && serves_text != 0;
    resp   <= admitted && serves_resp != 0;
  end
endmodule
