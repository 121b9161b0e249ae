`include "wkv_defs.vh"

// From orders and outcomes to the fate of each frame and the words of replies.
module wkv_responder (
    input  wire            clk,
    input  wire            reset,
    input  wire [3:0]      sample_bits,
    output wire            host_done,
    output wire [`STATUS]  host_status,
    output wire [6:0]      events,

    input  wire            order_valid,
    input  wire [`ORDER]   order,
    input  wire [`ROUTE]   route,
    output wire            order_pop,

    input  wire [31:0]     completed,
    output wire [`TICKET]  ticket,
    input  wire [`OUTCOME] outcome,
    output wire            result_read,
    output wire [9:0]      result_addr,
    input  wire [255:0]    result,

    output wire            fate_valid,
    output wire [1:0]      fate,
    input  wire            fate_pop,
    output wire            reply_valid,
    output wire [255:0]    reply_data,
    output wire            reply_last,
    output wire [9:0]      reply_length,
    input  wire            reply_pop
);
  wire           decided, plan_valid, plan_ready, room, append, flush;
  wire [1:0]     new_fate;
  wire [`PIECES] pieces;
  wire [4:0]     phrase, run_from;
  wire [6:0]     phrase_len, key_len;
  wire [9:0]     value_len, body_len;
  wire [79:0]    flags_text, number_text;
  wire [3:0]     flags_digits, number_digits;
  wire [255:0]   run;
  wire [5:0]     run_count;
  wire [17:0]    shape;

  wkv_planner planner (
      .clk(clk), .reset(reset), .sample_bits(sample_bits), .order_valid(order_valid), .order(order), .pop(order_pop),
      .completed(completed), .ticket(ticket), .outcome(outcome),
      .fate_valid(decided), .fate(new_fate), .host_done(host_done), .status(host_status), .events(events),
      .plan_valid(plan_valid), .plan_ready(plan_ready), .pieces(pieces), .phrase(phrase), .phrase_len(phrase_len),
      .key_len(key_len), .value_len(value_len), .flags_text(flags_text), .flags_digits(flags_digits),
      .number_text(number_text), .number_digits(number_digits), .body_len(body_len));

  wkv_ticket_queue #(.WIDTH(2)) fates (
      .clk(clk), .reset(reset), .push(decided), .in(new_fate), .valid(fate_valid), .out(fate), .pop(fate_pop));

  wkv_composer composer (
      .clk(clk), .reset(reset), .room(room), .plan_valid(plan_valid), .plan_ready(plan_ready),
      .new_ticket(ticket), .new_route(route), .new_pieces(pieces), .new_phrase(phrase), .new_phrase_len(phrase_len),
      .new_key_len(key_len), .new_value_len(value_len), .new_flags_text(flags_text), .new_flags_digits(flags_digits),
      .new_number_text(number_text), .new_number_digits(number_digits), .body_len(body_len),
      .result_read(result_read), .result_addr(result_addr), .result(result),
      .append(append), .flush(flush), .run(run), .run_from(run_from), .run_count(run_count), .shape(shape));

  wkv_sealer sealer (
      .clk(clk), .reset(reset), .room(room),
      .append(append), .flush(flush), .run(run), .run_from(run_from), .run_count(run_count), .shape(shape),
      .valid(reply_valid), .data(reply_data), .last(reply_last), .length(reply_length), .pop(reply_pop));
endmodule
