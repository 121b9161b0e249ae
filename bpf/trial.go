package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

const xdpTransmit = 3

// Try runs a loaded program on a frame that goes nowhere. It returns the reply,
// or else what the program would have passed on.
func (p *Program) Try(frame []byte) (out []byte, answered bool, err error) {
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, 4096)}
	verdict, err := p.program.Run(&run)
	if err != nil {
		return nil, false, fmt.Errorf("bpf: try the program: %w", err)
	}
	return run.DataOut, verdict == xdpTransmit, nil
}

// Time returns the mean time of runs of a program from LoadHot on a frame.
//
// The kernel repeats a run on the frame as the last one left it. So a second
// program restores the frame and jumps to ours, and its own time is taken off.
func (p *Program) Time(frame []byte, runs int) (time.Duration, error) {
	if len(frame) < 14 {
		return 0, errors.New("bpf: the frame has no Ethernet header")
	}
	jump, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.ProgramArray, KeySize: 4, ValueSize: 4, MaxEntries: 1})
	if err != nil {
		return 0, fmt.Errorf("bpf: time the program: %w", err)
	}
	defer jump.Close()
	driver, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.XDP, AttachType: ebpf.AttachXDP, Flags: unix.BPF_F_XDP_HAS_FRAGS, Instructions: restoreAndJump(frame, jump),
	})
	if err != nil {
		return 0, fmt.Errorf("bpf: time the program: %w", err)
	}
	defer driver.Close()
	_, alone, errAlone := driver.Benchmark(frame, runs, nil)
	errPut := jump.Put(uint32(0), p.program)
	_, both, errBoth := driver.Benchmark(frame, runs, nil)
	return both - alone, errors.Join(errAlone, errPut, errBoth)
}

func restoreAndJump(frame []byte, jump *ebpf.Map) asm.Instructions {
	const ctx, data = asm.R6, asm.R2
	size := int32(len(frame))
	code := asm.Instructions{
		asm.Mov.Reg(ctx, asm.R1),
		asm.FnXdpGetBuffLen.Call(),
		asm.Mov.Reg(asm.R1, ctx), asm.Mov.Imm(asm.R2, size), asm.Sub.Reg(asm.R2, asm.R0),
		asm.FnXdpAdjustTail.Call(),
		asm.LoadMem(data, ctx, 0, asm.Word), asm.LoadMem(asm.R3, ctx, 4, asm.Word),
		asm.Mov.Reg(asm.R4, data), asm.Add.Imm(asm.R4, size), asm.JGT.Reg(asm.R4, asm.R3, "end"),
	}
	for i := 0; i < len(frame); i += 8 {
		at := min(i, len(frame)-8)
		code = append(code,
			asm.LoadImm(asm.R4, int64(binary.NativeEndian.Uint64(frame[at:])), asm.DWord),
			asm.StoreMem(data, int16(at), asm.R4, asm.DWord))
	}
	return append(code,
		asm.Mov.Reg(asm.R1, ctx), asm.LoadMapPtr(asm.R2, jump.FD()), asm.Mov.Imm(asm.R3, 0),
		asm.FnTailCall.Call(),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("end"), asm.Return())
}
