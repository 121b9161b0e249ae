`include "wkv_defs.vh"

// The fixed texts of replies. Each is right-aligned in three words.
module wkv_phrases (
    input  wire [4:0]   phrase,
    output wire [767:0] text,
    output wire [6:0]   length
);
  function [774:0] sized(input [767:0] s);
    integer b;
    begin
      sized = {7'd0, s};
      for (b = 0; b < 96; b = b + 1) if (s[8*b+:8] != 0) sized[774:768] = b[6:0] + 7'd1;
    end
  endfunction

  function [774:0] line(input [751:0] s);
    line = sized({s, 16'h0d0a});
  endfunction

  localparam [774:0]
      VALUE      = sized("VALUE "),
      END        = line("END"),
      STORED     = line("STORED"),
      DELETED    = line("DELETED"),
      NOT_FOUND  = line("NOT_FOUND"),
      ERROR      = line("ERROR"),
      TEXT_BAD   = line("CLIENT_ERROR the board does not take this form of the command"),
      TEXT_LONG  = line("CLIENT_ERROR the board takes keys of up to 64 bytes"),
      TEXT_LARGE = line("SERVER_ERROR object too large for cache"),
      TEXT_FULL  = line("SERVER_ERROR out of memory storing object"),
      BULK       = sized("$"),
      INTEGER    = sized(":"),
      NIL        = line("$-1"),
      OK         = line("+OK"),
      ZERO       = line(":0"),
      ONE        = line(":1"),
      WRONG_TYPE = line("-WRONGTYPE Operation against a key holding the wrong kind of value"),
      RESP_BAD   = line("-ERR the board does not take this command, or this form of it"),
      RESP_LARGE = line("-ERR the board takes keys and fields of up to 64 bytes, and values of up to 512"),
      RESP_FULL  = line("-OOM command not allowed when used memory > 'maxmemory'.");

  reg [774:0] entry;
  assign {length, text} = entry;

  always @*
    case (phrase)
      `SAY_VALUE:      entry = VALUE;
      `SAY_END:        entry = END;
      `SAY_STORED:     entry = STORED;
      `SAY_DELETED:    entry = DELETED;
      `SAY_NOT_FOUND:  entry = NOT_FOUND;
      `SAY_ERROR:      entry = ERROR;
      `SAY_TEXT_BAD:   entry = TEXT_BAD;
      `SAY_TEXT_LONG:  entry = TEXT_LONG;
      `SAY_TEXT_LARGE: entry = TEXT_LARGE;
      `SAY_TEXT_FULL:  entry = TEXT_FULL;
      `SAY_BULK:       entry = BULK;
      `SAY_INTEGER:    entry = INTEGER;
      `SAY_NIL:        entry = NIL;
      `SAY_OK:         entry = OK;
      `SAY_ZERO:       entry = ZERO;
      `SAY_ONE:        entry = ONE;
      `SAY_WRONG_TYPE: entry = WRONG_TYPE;
      `SAY_RESP_BAD:   entry = RESP_BAD;
      `SAY_RESP_LARGE: entry = RESP_LARGE;
      default:         entry = RESP_FULL;
    endcase
endmodule
