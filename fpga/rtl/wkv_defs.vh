// What the modules agree on. docs/fpga.md describes the design as a whole.
//
// A word is 32 bytes, and its first byte is in bits 7:0, as on the stream.
`ifndef WKV_DEFS
`define WKV_DEFS

// Every frame holds one of 32 tickets from ingress to egress. So a queue with
// an entry for each frame needs 32 places and no flow control.
`define TICKET 4:0

// Milliseconds since reset.
`define TIME  43:0
`define NEVER {44{1'b1}}

`define MODE_OFF        2'd0
`define MODE_CACHE      2'd1
`define MODE_STANDALONE 2'd2

// The types of keys, and of the processing elements (PEs) that serve them.
`define STRING 2'd0
`define HASH   2'd1
`define LIST   2'd2
`define SET    2'd3

// An operation is {type of PE, whether it writes, number}.
`define OP          4:0
`define OP_TYPE     4:3
`define OP_WRITES   2
`define OP_GET       5'b00_0_00
`define OP_UNKNOWN   5'b00_0_01
`define OP_IGNORE    5'b00_0_10
`define OP_SET       5'b00_1_00
`define OP_DEL       5'b00_1_01
`define OP_SWEEP     5'b00_1_10
`define OP_CLEAR     5'b00_1_11
`define OP_HGET      5'b01_0_00
`define OP_HSET      5'b01_1_00
`define OP_LPUSH     5'b10_1_00
`define OP_RPUSH     5'b10_1_01
`define OP_LPOP      5'b10_1_10
`define OP_RPOP      5'b10_1_11
`define OP_SISMEMBER 5'b11_0_00
`define OP_SADD      5'b11_1_00
`define OP_SPOP      5'b11_1_10

// How a request ended. The host reads these numbers in RESULT.
`define STATUS      2:0
`define OK          3'd0
`define MISSING     3'd1
`define EXISTED     3'd2
`define WRONG_TYPE  3'd3
`define FULL        3'd4
`define BAD_REQUEST 3'd5
`define LONG_NAME   3'd6
`define LONG_VALUE  3'd7

// A ticket has 32 words for its arguments and 32 for its results. In both, the
// parts start at these words and are padded with zeros.
`define AT_KEY   5'd0
`define AT_FIELD 5'd4
`define AT_VALUE 5'd16

// The classifier's verdict on a frame.
`define VERDICT       26:0
`define V_REQUEST     0
`define V_HOST        1
`define V_STANDALONE  2
`define V_RESP        3
`define V_OP          8:4
`define V_START       15:9  // offset of the first byte after the command's name
`define V_STOP        26:16 // offset of the end of the datagram

// The addressing of a request. Its fields are numbers, not byte strings.
`define ROUTE        466:0
`define R_SERVER_MAC 47:0
`define R_CLIENT_MAC 95:48
`define R_TAGS       159:96  // the outer tag is the upper half
`define R_TAG_COUNT  161:160
`define R_IPV6       162
`define R_CLIENT     290:163 // an IPv4 address is the upper 32 bits
`define R_SERVER     418:291
`define R_CLIENT_PORT 434:419
`define R_SERVER_PORT 450:435
`define R_ID         466:451

// What the parser tells the reply side about a frame.
`define ORDER        20:0
`define O_VERDICT    8:0    // the verdict's fields up to V_OP, in the same bits
`define O_RUNS       9      // a PE will post an outcome
`define O_QUIET      10
`define O_FAULT      13:11
`define O_KEY_LEN    20:14

// What the parser gives a PE.
`define JOB          174:0
`define J_PARSED     110:0
`define J_OP         4:0
`define J_TICKET     9:5
`define J_KEY_LEN    16:10
`define J_FIELD_LEN  23:17
`define J_VALUE_LEN  33:24
`define J_FLAGS      65:34
`define J_DEADLINE   109:66
`define J_TEXT       110
`define J_KEY_HASH   142:111
`define J_INNER_HASH 174:143 // of the field or the member

// Memory is an array of cells of four words. Cell 0 stands for none.
`define WORD_HEADER 2'd0
`define WORD_DATA   2'd1 // and 2: a node's name, or 64 bytes of a value
`define WORD_BUCKET 2'd3 // lane 0 starts the hash chain with the cell's number

// A node is a cell that holds a key or an element. Its header has 16-bit lanes:
//
//	lane    string      collection      list element   field or member
//	0       hash chain  hash chain      next           next older
//	1       flags       head            previous       left child
//	2       flags       tail, or tree   -              right child
//	3-5     deadline    deadline        -              parent, its lane, hash
//	6       type and length of the name
//	7       length of the value
//	8-15    the value's cells; lane 8 of a collection counts its elements
`define LANE_NEXT  4'd0
`define LANE_A     4'd1
`define LANE_B     4'd2
`define LANE_COUNT 4'd8
`define N_NEXT        15:0
`define N_A           31:16
`define N_B           47:32
`define N_FLAGS       47:16
`define N_DEADLINE    91:48
`define N_PARENT      63:48
`define N_PARENT_LANE 67:64
`define N_HASH        95:80
`define N_NAME_LEN    102:96
`define N_TYPE        104:103
`define N_VALUE_LEN   121:112
`define N_COUNT       143:128

// One access to memory through the crossbar.
`define ACCESS    51:0
`define A_KIND    2:0
`define A_LAST    3     // wakes the PE; for LOAD and POST, completes the ticket
`define A_WORD    5:4
`define A_CELL    21:6
`define A_SLOT    26:22 // which of the ticket's words
`define A_TICKET  31:27
`define A_LANE    35:32
`define A_VALUE   51:36
`define DO_HEADER 3'd0 // read a word into the PE
`define DO_MATCH  3'd1 // read a word into the results, and compare it with the argument
`define DO_LOAD   3'd2 // read a word into the results
`define DO_STORE  3'd4 // write an argument word
`define DO_PUT    3'd5 // write the PE's header
`define DO_POKE   3'd6 // write one lane
`define DO_POST   3'd7 // no access: record the outcome, with the status as its lane

`define OUTCOME    50:0
`define OUT_STATUS 2:0
`define OUT_NUMBER 18:3 // the length of the value or of the list
`define OUT_FLAGS  50:19

// A request to the allocator is {what, a count or a cell}.
`define CELLS_RESERVE 2'd0
`define CELLS_TAKE    2'd1
`define CELLS_GIVE    2'd2

// The pieces of a reply, in the order in which they are sent.
`define PIECES     10:0
`define P_ETHERNET 0
`define P_IP       1
`define P_IPV6     2
`define P_UDP      3
`define P_PHRASE   4
`define P_KEY      5
`define P_FLAGS    6
`define P_NUMBER   7
`define P_VALUE    8
`define P_TAIL     9
`define P_FLUSH    10

`define SAY_VALUE        5'd0
`define SAY_END          5'd1
`define SAY_STORED       5'd2
`define SAY_DELETED      5'd3
`define SAY_NOT_FOUND    5'd4
`define SAY_ERROR        5'd5
`define SAY_TEXT_BAD     5'd6
`define SAY_TEXT_LONG    5'd7
`define SAY_TEXT_LARGE   5'd8
`define SAY_TEXT_FULL    5'd9
`define SAY_BULK         5'd10
`define SAY_INTEGER      5'd11
`define SAY_NIL          5'd12
`define SAY_OK           5'd13
`define SAY_ZERO         5'd14
`define SAY_ONE          5'd15
`define SAY_WRONG_TYPE   5'd16
`define SAY_RESP_BAD     5'd17
`define SAY_RESP_LARGE   5'd18
`define SAY_RESP_FULL    5'd19

// What becomes of a frame at the egress.
`define FORWARD 2'd0
`define DISCARD 2'd1
`define REPLY   2'd2

`endif
