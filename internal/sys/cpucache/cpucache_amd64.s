//go:build !purego

#include "textflag.h"

// func prefetch(p unsafe.Pointer, n uintptr)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVQ p+0(FP), AX
	MOVQ n+8(FP), BX
	LEAQ -1(AX)(BX*1), BX

	// The last byte goes first, so that the trip count depends on n alone and
	// the branch predictor can learn it.
	PREFETCHT0 (BX)
	CMPQ       AX, BX
	JAE        done

line:
	PREFETCHT0 (AX)
	ADDQ       $64, AX
	CMPQ       AX, BX
	JB         line

done:
	RET

// func loadEach(ps unsafe.Pointer, count, n int)
TEXT ·loadEach(SB), NOSPLIT, $0-24
	MOVQ ps+0(FP), SI
	MOVQ count+8(FP), CX
	MOVQ n+16(FP), DX

next:
	MOVQ    (SI), AX
	MOVBLZX (AX), DI
	MOVQ    DX, BX
	DECQ    BX
	JLE     loaded

line:
	PREFETCHT0 (AX)(BX*1)
	SUBQ       $64, BX
	JG         line

loaded:
	ADDQ $8, SI
	DECQ CX
	JNZ  next
	RET

// func prefetchForWrite(p unsafe.Pointer)
TEXT ·prefetchForWrite(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	BYTE $0x0f; BYTE $0x0d; BYTE $0x08 // PREFETCHW (AX)
	RET

// func writeBack(p unsafe.Pointer, n uintptr)
TEXT ·writeBack(SB), NOSPLIT, $0-16
	MOVL  $7, AX
	XORL  CX, CX
	CPUID             // bit 24 of BX: CLWB, which keeps the line cached
	MOVQ  p+0(FP), SI
	MOVQ  n+8(FP), DI
	ADDQ  SI, DI
	ANDQ  $~63, SI

line:
	BTL  $24, BX
	JCC  flush
	CLWB (SI)
	JMP  next

flush:
	CLFLUSH (SI)

next:
	ADDQ $64, SI
	CMPQ SI, DI
	JB   line
	SFENCE
	RET
