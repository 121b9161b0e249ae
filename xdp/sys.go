package xdp

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	optionTxBudget = 9 // XDP_MAX_TX_SKB_BUDGET
	txBudget       = 256
	busyPollBudget = 64
)

func registerMemory(fd int, frames []byte) error {
	reg := unix.XDPUmemReg{Addr: uint64(uintptr(unsafe.Pointer(&frames[0]))), Len: uint64(len(frames)), Size: FrameSize}
	_, _, errno := unix.Syscall6(unix.SYS_SETSOCKOPT, uintptr(fd), unix.SOL_XDP, unix.XDP_UMEM_REG,
		uintptr(unsafe.Pointer(&reg)), unsafe.Sizeof(reg), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

func getOption[T any](fd, option int, value *T) error {
	size := uint32(unsafe.Sizeof(*value))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_XDP, uintptr(option),
		uintptr(unsafe.Pointer(value)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// kick makes an empty sendto or recvfrom call, which sets the kernel to work
// on the rings. It never blocks, so Go's scheduler need not hear of it.
func kick(call uintptr, fd int) unix.Errno {
	_, _, errno := unix.RawSyscall6(call, uintptr(fd), 0, 0, unix.MSG_DONTWAIT, 0, 0)
	return errno
}

func closeFD(fd *int) error {
	old := *fd
	if old < 0 {
		return nil
	}
	*fd = -1
	return unix.Close(old)
}

// cures holds what an operator can do about the errors of one step.
type cures map[unix.Errno]string

func explain(step string, err error, known cures) error {
	if err == nil {
		return nil
	}
	var errno unix.Errno
	if errors.As(err, &errno) && known[errno] != "" {
		return fmt.Errorf("%s: %w: %s", step, err, known[errno])
	}
	return fmt.Errorf("%s: %w", step, err)
}
