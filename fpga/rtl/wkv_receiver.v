`include "wkv_defs.vh"

// From the words of frames to jobs for the engine and orders for the planner.
module wkv_receiver (
    input  wire           clk,
    input  wire           reset,
    input  wire [`TIME]   now,
    input  wire [`TIME]   epoch,
    input  wire [1:0]     mode,
    input  wire [31:0]    host_flags,
    input  wire [`TIME]   host_deadline,
    input  wire           write,
    input  wire [9:0]     write_index,
    input  wire [31:0]    write_data,

    input  wire           valid,
    input  wire           last,
    input  wire [5:0]     index,
    input  wire [255:0]   data,
    input  wire [31:0]    keep,
    input  wire [7:0]     source_port,
    input  wire           host,
    input  wire [`TICKET] ticket,

    output wire           job_valid,
    output wire [`JOB]    job,
    input  wire           job_pop,
    input  wire           argument_read,
    input  wire [9:0]     argument_addr,
    output wire [255:0]   argument,

    output wire           order_valid,
    output wire [`ORDER]  order,
    output wire [`ROUTE]  route,
    input  wire           order_pop
);
  wire             routed, judged, verdict_valid, verdict_pop, fetch, ordered, parsed_valid, append, flush;
  wire             unused_route_valid;
  wire [`ROUTE]    new_route;
  wire [`VERDICT]  new_verdict, verdict;
  wire [`ORDER]    new_order;
  wire [`J_PARSED] parsed;
  wire [9:0]       fetch_addr, run_part;
  wire [255:0]     fetched, run;
  wire [4:0]       run_from;
  wire [5:0]       run_to;

  wkv_ram inbox (
      .clk(clk), .write(valid && !index[5]), .write_addr({ticket, index[4:0]}), .write_data(data),
      .read(fetch), .read_addr(fetch_addr), .read_data(fetched));

  wkv_classifier classifier (
      .clk(clk), .reset(reset), .valid(valid), .last(last), .index(index), .data(data), .keep(keep),
      .source_port(source_port), .host(host), .mode(mode),
      .write(write), .write_index(write_index), .write_data(write_data),
      .route_valid(routed), .route(new_route), .verdict_valid(judged), .verdict(new_verdict));

  wkv_ticket_queue #(.WIDTH(467)) routes (
      .clk(clk), .reset(reset), .push(routed), .in(new_route), .valid(unused_route_valid), .out(route), .pop(order_pop));

  wkv_ticket_queue #(.WIDTH(27)) verdicts (
      .clk(clk), .reset(reset), .push(judged), .in(new_verdict), .valid(verdict_valid), .out(verdict), .pop(verdict_pop));

  wkv_parser parser (
      .clk(clk), .reset(reset), .verdict_valid(verdict_valid), .verdict(verdict), .verdict_pop(verdict_pop),
      .fetch(fetch), .fetch_addr(fetch_addr), .fetched(fetched),
      .now(now), .epoch(epoch), .host_flags(host_flags), .host_deadline(host_deadline),
      .append(append), .flush(flush), .run(run), .run_from(run_from), .run_to(run_to), .run_part(run_part),
      .order_valid(ordered), .order(new_order), .job_valid(parsed_valid), .job(parsed));

  wkv_ticket_queue #(.WIDTH(21)) orders (
      .clk(clk), .reset(reset), .push(ordered), .in(new_order), .valid(order_valid), .out(order), .pop(order_pop));

  wkv_arguments arguments (
      .clk(clk), .reset(reset), .append(append), .flush(flush),
      .run(run), .run_from(run_from), .run_to(run_to), .run_part(run_part), .parsed_valid(parsed_valid), .parsed(parsed),
      .read(argument_read), .read_addr(argument_addr), .read_data(argument),
      .job_valid(job_valid), .job(job), .job_pop(job_pop));
endmodule
