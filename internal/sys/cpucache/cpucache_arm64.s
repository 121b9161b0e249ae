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

// func loadEach(ps unsafe.Pointer, count, n int)
TEXT ·loadEach(SB), NOSPLIT, $0-24
	MOVD ps+0(FP), R0
	MOVD count+8(FP), R1
	MOVD n+16(FP), R2

next:
	MOVD.P 8(R0), R3
	MOVBU  (R3), R4
	SUBS   $1, R2, R5
	BLE    loaded

line:
	ADD  R5, R3, R4
	PRFM (R4), PLDL1KEEP
	SUBS $64, R5
	BGT  line

loaded:
	SUBS $1, R1
	BNE  next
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
