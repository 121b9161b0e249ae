package bpf

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// testRun is BPF_PROG_TEST_RUN. The library returns either the frame or the time.
func testRun(program int, in, out []byte) (verdict, size, nanos uint32, err error) {
	attr := struct {
		program, verdict, inSize, outSize uint32
		in, out                           unsafe.Pointer
		repeat, nanos                     uint32
	}{
		program: uint32(program), inSize: uint32(len(in)), outSize: uint32(len(out)),
		in: unsafe.Pointer(unsafe.SliceData(in)), out: unsafe.Pointer(unsafe.SliceData(out)),
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_TEST_RUN, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno != 0 {
		return 0, 0, 0, errno
	}
	return attr.verdict, attr.outSize, attr.nanos, nil
}
