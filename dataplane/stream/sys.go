package stream

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sockets never block, so recv and send bypass the Go scheduler. They use
// the socket calls rather than read and write, which cross the file layer too.

func recv(fd int, p []byte) (int, unix.Errno) {
	return transfer(unix.SYS_RECVFROM, fd, p, unix.MSG_DONTWAIT)
}

func send(fd int, p []byte) (int, unix.Errno) {
	return transfer(unix.SYS_SENDTO, fd, p, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
}

func transfer(call uintptr, fd int, p []byte, flags uintptr) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
		switch errno {
		case 0:
			return int(n), 0
		case unix.EINTR:
		default:
			return 0, errno
		}
	}
}

// A bell is an eventfd that wakes a loop from another goroutine.
type bell int

func newBell() (bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	return bell(fd), os.NewSyscallError("eventfd", err)
}

// Either call can fail only with EAGAIN, when the bell is in the wanted state.

func (b bell) ring()    { _, _ = unix.Write(int(b), []byte{0: 1, 7: 0}) }
func (b bell) silence() { _, _ = unix.Read(int(b), make([]byte, 8)) }

// closeFD has no error to report: Linux frees the descriptor regardless.
func closeFD(fd int) { _ = unix.Close(fd) }
