`include "wkv_defs.vh"

// wirekv's block for the NetFPGA reference NIC. It goes between the output port
// lookup and the output queues. Frames leave in the order in which they came:
//
//	s_axis ─► ingress ─┬─► queue of frames ───────────────┬─► egress ─► m_axis
//	mailbox ──┘        └─► receiver ─► engine ─► responder ┘
//	                                     │
//	                                    mem
//
// All ports are on one clock.
module wirekv #(
    parameter STRING_PES = 5, // at least one of each
    parameter HASH_PES = 2,
    parameter LIST_PES = 2,
    parameter SET_PES = 2,
    parameter CELL_BITS = 16, // 8 to 16; the memory has 4 << CELL_BITS words
    parameter CLOCK_KHZ = 160000
) (
    input  wire         axis_aclk,
    input  wire         axis_resetn,
    // Milliseconds to add to the clock. Tie it to zero: it is for a simulator,
    // which does not run every cycle.
    input  wire [31:0]  skip_ms,

    input  wire [255:0] s_axis_tdata,
    input  wire [31:0]  s_axis_tkeep,
    input  wire [127:0] s_axis_tuser,
    input  wire         s_axis_tlast,
    input  wire         s_axis_tvalid,
    output wire         s_axis_tready,

    output wire [255:0] m_axis_tdata,
    output wire [31:0]  m_axis_tkeep,
    output wire [127:0] m_axis_tuser,
    output wire         m_axis_tlast,
    output wire         m_axis_tvalid,
    input  wire         m_axis_tready,

    input  wire [11:0]  s_axi_awaddr,
    input  wire         s_axi_awvalid,
    output wire         s_axi_awready,
    input  wire [31:0]  s_axi_wdata,
    input  wire         s_axi_wvalid,
    output wire         s_axi_wready,
    output wire [1:0]   s_axi_bresp,
    output wire         s_axi_bvalid,
    input  wire         s_axi_bready,
    input  wire [11:0]  s_axi_araddr,
    input  wire         s_axi_arvalid,
    output wire         s_axi_arready,
    output wire [31:0]  s_axi_rdata,
    output wire [1:0]   s_axi_rresp,
    output wire         s_axi_rvalid,
    input  wire         s_axi_rready,

    // Commands take effect in order. Read data may come any time later.
    output wire         mem_valid,
    input  wire         mem_ready,
    output wire         mem_write,
    output wire [17:0]  mem_addr,
    output wire [255:0] mem_wdata,
    output wire [31:0]  mem_wstrb,
    input  wire         mem_rvalid,
    input  wire [255:0] mem_rdata
);
  localparam [31:0] PE_COUNTS = STRING_PES | HASH_PES << 8 | LIST_PES << 16 | SET_PES << 24;

  wire clk = axis_aclk;
  reg  reset;
  always @(posedge clk) reset <= !axis_resetn;

  // The host's side.
  wire           write, read, send, clearing, working, host_done, mail_valid, mail_ready, mail_last;
  wire [9:0]     write_index, read_index;
  wire [31:0]    write_data, read_data, pe_limits, host_flags;
  wire [`TIME]   now, epoch, host_deadline;
  wire [1:0]     mode;
  wire [3:0]     sample_bits;
  wire [15:0]    free_cells;
  wire [`STATUS] host_status;
  wire [6:0]     events;
  wire [255:0]   mail_data;

  assign {s_axi_bresp, s_axi_rresp} = 0;

  wkv_clock #(.CLOCK_KHZ(CLOCK_KHZ)) clock (.clk(clk), .reset(reset), .skip_ms(skip_ms), .now(now));

  wkv_axi_lite bus (
      .clk(clk), .reset(reset),
      .awaddr(s_axi_awaddr), .awvalid(s_axi_awvalid), .awready(s_axi_awready),
      .wdata(s_axi_wdata), .wvalid(s_axi_wvalid), .wready(s_axi_wready), .bvalid(s_axi_bvalid), .bready(s_axi_bready),
      .araddr(s_axi_araddr), .arvalid(s_axi_arvalid), .arready(s_axi_arready),
      .rdata(s_axi_rdata), .rvalid(s_axi_rvalid), .rready(s_axi_rready),
      .write(write), .write_index(write_index), .write_data(write_data),
      .read(read), .read_index(read_index), .read_data(read_data));

  wkv_registers #(.PE_COUNTS(PE_COUNTS), .CELL_BITS(CELL_BITS)) registers (
      .clk(clk), .reset(reset), .write(write), .write_index(write_index), .write_data(write_data),
      .read(read), .read_index(read_index), .read_data(read_data),
      .now(now), .free_cells(free_cells), .clearing(clearing), .host_done(host_done), .host_status(host_status),
      .events({working, events}), .serving(mode), .epoch(epoch), .sample_bits(sample_bits), .pe_limits(pe_limits),
      .host_flags(host_flags), .host_deadline(host_deadline), .send(send));

  wkv_mailbox mail (
      .clk(clk), .reset(reset), .write(write && write_index[9:8] == 2), .write_index(write_index[7:0]),
      .write_data(write_data), .send(send), .last_word(write_data[4:0]),
      .valid(mail_valid), .ready(mail_ready), .data(mail_data), .last(mail_last));

  // The path of a frame.
  wire           room, retired, in_valid, in_last, in_host, inspect, frame_valid, frame_last, frame_pop;
  wire [255:0]   in_data, frame_data;
  wire [31:0]    in_keep, frame_keep;
  wire [127:0]   in_user, frame_user;
  wire [5:0]     in_index;
  wire [`TICKET] in_ticket;

  wkv_ingress ingress (
      .clk(clk), .reset(reset), .s_valid(s_axis_tvalid), .s_ready(s_axis_tready), .s_data(s_axis_tdata),
      .s_keep(s_axis_tkeep), .s_user(s_axis_tuser), .s_last(s_axis_tlast),
      .mail_valid(mail_valid), .mail_ready(mail_ready), .mail_data(mail_data), .mail_last(mail_last),
      .room(room), .retired(retired), .valid(in_valid), .data(in_data), .keep(in_keep), .user(in_user),
      .last(in_last), .host(in_host), .ticket(in_ticket), .inspect(inspect), .index(in_index));

  wkv_fifo #(.WIDTH(417), .ADDR_BITS(9), .SLACK(4)) frames (
      .clk(clk), .reset(reset), .room(room), .push(in_valid), .in({in_last, in_user, in_keep, in_data}),
      .valid(frame_valid), .out({frame_last, frame_user, frame_keep, frame_data}), .pop(frame_pop));

  wire            job_valid, job_pop, argument_read, result_read, order_valid, order_pop;
  wire            fate_valid, reply_valid, reply_last, reply_pop;
  wire [`JOB]     job;
  wire [`ORDER]   order;
  wire [`ROUTE]   route;
  wire [`OUTCOME] outcome;
  wire [`TICKET]  oldest;
  wire [9:0]      argument_addr, result_addr, reply_length;
  wire [255:0]    argument, result, reply_data;
  wire [31:0]     completed;
  wire [1:0]      fate;

  wkv_receiver receiver (
      .clk(clk), .reset(reset), .now(now), .epoch(epoch), .mode(mode),
      .host_flags(host_flags), .host_deadline(host_deadline),
      .write(write), .write_index(write_index), .write_data(write_data),
      .valid(inspect), .last(in_last), .index(in_index), .data(in_data), .keep(in_keep),
      .source_port(in_user[23:16]), .host(in_host), .ticket(in_ticket),
      .job_valid(job_valid), .job(job), .job_pop(job_pop),
      .argument_read(argument_read), .argument_addr(argument_addr), .argument(argument),
      .order_valid(order_valid), .order(order), .route(route), .order_pop(order_pop));

  wkv_engine #(
      .STRING_PES(STRING_PES), .HASH_PES(HASH_PES), .LIST_PES(LIST_PES), .SET_PES(SET_PES), .CELL_BITS(CELL_BITS)
  ) engine (
      .clk(clk), .reset(reset), .now(now), .pe_limits(pe_limits),
      .free_cells(free_cells), .clearing(clearing), .working(working),
      .job_valid(job_valid), .job(job), .job_pop(job_pop),
      .argument_read(argument_read), .argument_addr(argument_addr), .argument(argument),
      .completed(completed), .outcome_ticket(oldest), .outcome(outcome),
      .result_read(result_read), .result_addr(result_addr), .result(result),
      .mem_valid(mem_valid), .mem_ready(mem_ready), .mem_write(mem_write), .mem_addr(mem_addr),
      .mem_wdata(mem_wdata), .mem_wstrb(mem_wstrb), .mem_rvalid(mem_rvalid), .mem_rdata(mem_rdata));

  wkv_responder responder (
      .clk(clk), .reset(reset), .sample_bits(sample_bits),
      .host_done(host_done), .host_status(host_status), .events(events),
      .order_valid(order_valid), .order(order), .route(route), .order_pop(order_pop),
      .completed(completed), .ticket(oldest), .outcome(outcome),
      .result_read(result_read), .result_addr(result_addr), .result(result),
      .fate_valid(fate_valid), .fate(fate), .fate_pop(retired),
      .reply_valid(reply_valid), .reply_data(reply_data), .reply_last(reply_last), .reply_length(reply_length),
      .reply_pop(reply_pop));

  wkv_egress egress (
      .clk(clk), .reset(reset), .fate_valid(fate_valid), .fate(fate), .retired(retired),
      .frame_valid(frame_valid), .frame_data(frame_data), .frame_keep(frame_keep), .frame_user(frame_user),
      .frame_last(frame_last), .frame_pop(frame_pop),
      .reply_valid(reply_valid), .reply_data(reply_data), .reply_last(reply_last), .reply_length(reply_length),
      .reply_pop(reply_pop),
      .m_valid(m_axis_tvalid), .m_ready(m_axis_tready), .m_data(m_axis_tdata), .m_keep(m_axis_tkeep),
      .m_user(m_axis_tuser), .m_last(m_axis_tlast));
endmodule
