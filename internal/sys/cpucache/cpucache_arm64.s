//go:build !purego

#include "textflag.h"

// func prefetch(p unsafe.Pointer, n uintptr)
TEXT ·prefetch(SB), NOSPLIT, $0-16
	MOVD p+0(FP), R0
	MOVD n+8(FP), R1
	ADD  R0, R1
	BIC  $63, R0

line:
	PRFM (R0), PLDL1KEEP
	ADD  $64, R0
	CMP  R1, R0
	BLO  line
	RET

// func loadEach(ps unsafe.Pointer, count int)
TEXT ·loadEach(SB), NOSPLIT, $0-16
	MOVD ps+0(FP), R0
	MOVD count+8(FP), R1

next:
	MOVD.P 8(R0), R3
	MOVBU  (R3), R3
	SUBS   $1, R1
	BNE    next
	RET

// func prefetchEach(ps unsafe.Pointer, count, offset int)
TEXT ·prefetchEach(SB), NOSPLIT, $0-24
	MOVD ps+0(FP), R0
	MOVD count+8(FP), R1
	MOVD offset+16(FP), R2

next:
	MOVD.P 8(R0), R3
	ADD    R2, R3
	PRFM   (R3), PLDL1KEEP
	SUBS   $1, R1
	BNE    next
	RET

// func prefetchForWrite(p unsafe.Pointer)
TEXT ·prefetchForWrite(SB), NOSPLIT, $0-8
	MOVD p+0(FP), R0
	PRFM (R0), PSTL1KEEP
	RET

// func writeBack(p unsafe.Pointer, n uintptr)
TEXT ·writeBack(SB), NOSPLIT, $0-16
	MOVD p+0(FP), R0
	MOVD n+8(FP), R1
	ADD  R0, R1
	BIC  $63, R0

line:
	DC  CVAC, R0
	ADD $64, R0
	CMP R1, R0
	BLO line
	DSB $15
	RET
