`include "wkv_defs.vh"

// The key-value store: jobs in, outcomes and result words out.
module wkv_engine #(
    parameter STRING_PES = 1,
    parameter HASH_PES = 1,
    parameter LIST_PES = 1,
    parameter SET_PES = 1,
    parameter CELL_BITS = 16
) (
    input  wire            clk,
    input  wire            reset,
    input  wire [`TIME]    now,
    input  wire [31:0]     pe_limits, // a byte for each type; 0 means all
    output wire [15:0]     free_cells,
    output wire            clearing,
    output wire            working,

    input  wire            job_valid,
    input  wire [`JOB]     job,
    output wire            job_pop,
    output wire            argument_read,
    output wire [9:0]      argument_addr,
    input  wire [255:0]    argument,

    output wire [31:0]     completed,
    input  wire [`TICKET]  outcome_ticket,
    output wire [`OUTCOME] outcome,
    input  wire            result_read,
    input  wire [9:0]      result_addr,
    output wire [255:0]    result,

    output wire            mem_valid,
    input  wire            mem_ready,
    output wire            mem_write,
    output wire [17:0]     mem_addr,
    output wire [255:0]    mem_wdata,
    output wire [31:0]     mem_wstrb,
    input  wire            mem_rvalid,
    input  wire [255:0]    mem_rdata
);
  localparam FIRST_HASH = STRING_PES, FIRST_LIST = FIRST_HASH + HASH_PES, FIRST_SET = FIRST_LIST + LIST_PES;
  localparam PES = FIRST_SET + SET_PES;
  localparam [2*PES-1:0] TYPES = {{SET_PES{`SET}}, {LIST_PES{`LIST}}, {HASH_PES{`HASH}}, {STRING_PES{`STRING}}};

  wire [PES-1:0]    start, busy, holding, asking, ask_granted, ask_answer;
  reg  [PES-1:0]    parked;
  wire [PES*18-1:0] asks;
  wire [`JOB]       current;
  wire              clear, sweep, swept, reserved;
  wire [15:0]       sweep_bucket, taken;

  // The janitor has the crossbar's last port.
  wire [PES:0]           accessing, granted, answer;
  wire [(PES+1)*308-1:0] accesses;
  wire                   is_header, is_last, differs, expired;
  wire [255:0]           answer_data;
  wire                   unused_answer = answer[PES];

  assign working = busy != 0;

  wkv_dispatcher #(.PES(PES), .TYPES(TYPES), .CELL_BITS(CELL_BITS)) dispatcher (
      .clk(clk), .reset(reset), .job_valid(job_valid), .job(job), .job_pop(job_pop),
      .sweep(sweep), .sweep_bucket(sweep_bucket), .swept(swept), .clear(clear), .clearing(clearing),
      .parked(parked), .busy(busy), .holding(holding), .start(start), .current(current));

  wkv_janitor #(.CELL_BITS(CELL_BITS)) janitor (
      .clk(clk), .reset(reset), .clear(clear), .clearing(clearing),
      .access(accesses[PES*308+:52]), .granted(granted[PES]),
      .free_cells(free_cells), .sweep(sweep), .bucket(sweep_bucket), .swept(swept));
  assign {accessing[PES], accesses[PES*308+52+:256]} = {clearing, 256'd0};

  genvar n;
  generate
    for (n = 0; n < PES; n = n + 1) begin : pes
      localparam [1:0] TYPE = TYPES[2*n+:2];
      localparam integer RANK = n - (TYPE == `SET ? FIRST_SET : TYPE == `LIST ? FIRST_LIST : TYPE == `HASH ? FIRST_HASH : 0);
      wire [7:0] limit = pe_limits[8*TYPE+:8];
      always @(posedge clk) parked[n] <= limit != 0 && limit <= RANK[7:0];

      wkv_pe #(.TYPE(TYPE), .CELL_BITS(CELL_BITS)) pe (
          .clk(clk), .reset(reset), .start(start[n]), .new_job(current), .busy(busy[n]), .holding(holding[n]),
          .accessing(accessing[n]), .access(accesses[n*308+:52]), .node(accesses[n*308+52+:256]), .granted(granted[n]),
          .answer(answer[n]), .answer_is_header(is_header), .answer_is_last(is_last),
          .answer_differs(differs), .answer_expired(expired), .answer_data(answer_data),
          .asking(asking[n]), .ask(asks[n*18+:18]), .ask_granted(ask_granted[n]), .ask_answer(ask_answer[n]),
          .reserved(reserved), .taken(taken));
    end
  endgenerate

  wkv_allocator #(.PORTS(PES), .CELL_BITS(CELL_BITS)) allocator (
      .clk(clk), .reset(reset || clear), .request(asking), .requests(asks), .grant(ask_granted),
      .answer(ask_answer), .reserved(reserved), .taken(taken), .free_cells(free_cells));

  wire            result_write, outcome_write;
  wire [9:0]      loaded_addr;
  wire [`TICKET]  posted_ticket;
  wire [`OUTCOME] posted;

  wkv_crossbar #(.PORTS(PES + 1)) crossbar (
      .clk(clk), .reset(reset), .now(now),
      .request(accessing), .requests(accesses), .grant(granted), .answer(answer),
      .answer_is_header(is_header), .answer_is_last(is_last), .answer_differs(differs),
      .answer_expired(expired), .answer_data(answer_data),
      .argument_read(argument_read), .argument_addr(argument_addr), .argument(argument),
      .result_write(result_write), .result_addr(loaded_addr),
      .outcome_write(outcome_write), .outcome_ticket(posted_ticket), .outcome(posted), .completed(completed),
      .mem_valid(mem_valid), .mem_ready(mem_ready), .mem_write(mem_write), .mem_addr(mem_addr),
      .mem_wdata(mem_wdata), .mem_wstrb(mem_wstrb), .mem_rvalid(mem_rvalid), .mem_rdata(mem_rdata));

  wkv_ram results (
      .clk(clk), .write(result_write), .write_addr(loaded_addr), .write_data(answer_data),
      .read(result_read), .read_addr(result_addr), .read_data(result));

  wkv_ram #(.WIDTH(51), .ADDR_BITS(5)) outcomes (
      .clk(clk), .write(outcome_write), .write_addr(posted_ticket), .write_data(posted),
      .read(1'b1), .read_addr(outcome_ticket), .read_data(outcome));
endmodule
