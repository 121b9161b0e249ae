// Package model drives the Verilator model of the design. The model is a
// process of its own; fpga/model/main.cpp describes what is said to it.
package model

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"golang.org/x/sys/unix"
)

// ClockHz is the clock that the design is made for.
const ClockHz = 160_000_000

// A Port is a set of the reference pipeline's ports, a bit for each.
type Port uint8

// The first MAC and the host's queue that belongs to it. The other three pairs
// follow in the higher bits.
const (
	Wire Port = 1 << iota
	Host
)

// A Frame is a frame on the stream.
type Frame struct {
	From, To Port
	User     [12]byte // the rest of TUSER
	Bytes    []byte
	Cycle    uint64 // at which it left the block
}

// Timing describes the block's surroundings. Stalls are in percent of the cycles.
type Timing struct {
	Seed                                   uint32
	Latency, Jitter                        uint32 // of the memory, in cycles
	SourceStalls, SinkStalls, MemoryStalls uint32
}

// A Model is the design just after a reset, with its clock stopped between
// calls. It is not for concurrent use. Its first error sticks.
type Model struct {
	Cycle uint64 // as of the last Settle

	process *exec.Cmd
	socket  *os.File
	in      *bufio.Reader
	out     *bufio.Writer
	err     error
}

// Start runs the model program at path.
func Start(path string) (*Model, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	near, far := os.NewFile(uintptr(fds[0]), "model"), os.NewFile(uintptr(fds[1]), "model")
	defer far.Close()
	process := exec.Command(path)
	process.Stdin, process.Stdout, process.Stderr = far, far, os.Stderr
	// An interrupt from the terminal is for us. The model ends with its input.
	process.SysProcAttr = &unix.SysProcAttr{Setpgid: true}
	if err := process.Start(); err != nil {
		near.Close()
		return nil, fmt.Errorf("start the model, which `make fpga-test` builds: %w", err)
	}
	return &Model{process: process, socket: near, in: bufio.NewReader(near), out: bufio.NewWriter(near)}, nil
}

// Close ends the model.
func (m *Model) Close() error { return errors.Join(m.socket.Close(), m.process.Wait()) }

func (m *Model) send(command byte, args ...any) {
	if m.err == nil {
		m.err = m.out.WriteByte(command)
	}
	for _, arg := range args {
		if m.err == nil {
			m.err = binary.Write(m.out, binary.LittleEndian, arg)
		}
	}
}

func (m *Model) receive(answer any) {
	if m.err == nil {
		m.err = m.out.Flush()
	}
	if m.err == nil {
		m.err = binary.Read(m.in, binary.LittleEndian, answer)
	}
	if errors.Is(m.err, io.EOF) {
		m.err = errors.New("the model has ended")
	}
}

// Write writes a register. Queued frames flow meanwhile.
func (m *Model) Write(offset, value uint32) error {
	m.send('W', offset, value)
	return m.err
}

// Read reads a register. Queued frames flow meanwhile.
func (m *Model) Read(offset uint32) (value uint32, err error) {
	m.send('R', offset)
	m.receive(&value)
	return value, m.err
}

// SetTiming changes the surroundings.
func (m *Model) SetTiming(t Timing) { m.send('T', t) }

// Skip moves the block's clock on, in whole milliseconds.
func (m *Model) Skip(d time.Duration) { m.send('K', uint32(d.Milliseconds())) }

// tuser is the pipeline's TUSER.
type tuser struct {
	Length   uint16
	From, To Port
	Rest     [12]byte
}

// Queue adds a frame to those that wait at the input.
func (m *Model) Queue(f Frame) {
	m.send('F', tuser{uint16(len(f.Bytes)), f.From, f.To, f.User}, uint32(len(f.Bytes)), f.Bytes)
}

// Settle runs at least so many cycles, and on until the block has nothing to
// do. It returns the frames that have left since the last call.
func (m *Model) Settle(cycles int) ([]Frame, error) {
	var count uint32
	m.send('S', uint32(cycles))
	m.receive(&m.Cycle)
	m.receive(&count)
	frames := make([]Frame, count)
	for i := range frames {
		var head struct {
			Cycle  uint64
			User   tuser
			Length uint32
		}
		m.receive(&head)
		frames[i] = Frame{head.User.From, head.User.To, head.User.Rest, make([]byte, head.Length), head.Cycle}
		m.receive(frames[i].Bytes)
		if m.err == nil && uint32(head.User.Length) != head.Length {
			m.err = fmt.Errorf("a frame of %d bytes left with %d in its TUSER", head.Length, head.User.Length)
		}
	}
	return frames, m.err
}
