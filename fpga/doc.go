// Package fpga holds the tests of the NetFPGA design in rtl/. They need its
// Verilator model, so they are behind the build tag fpga: run `make fpga-test`.
package fpga
