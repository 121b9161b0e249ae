package lua

import (
	"fmt"
	"math"
	"math/bits"
	"strings"

	glua "github.com/yuin/gopher-lua"
)

// bitFunctions are those of LuaBitOp, which works on 32-bit signed integers.
var bitFunctions = map[string]glua.LGFunction{
	"tobit":   unary(func(a uint32) uint32 { return a }),
	"bnot":    unary(func(a uint32) uint32 { return ^a }),
	"bswap":   unary(bits.ReverseBytes32),
	"band":    folding(func(a, b uint32) uint32 { return a & b }),
	"bor":     folding(func(a, b uint32) uint32 { return a | b }),
	"bxor":    folding(func(a, b uint32) uint32 { return a ^ b }),
	"lshift":  shifting(func(a uint32, n int) uint32 { return a << n }),
	"rshift":  shifting(func(a uint32, n int) uint32 { return a >> n }),
	"arshift": shifting(func(a uint32, n int) uint32 { return uint32(int32(a) >> n) }),
	"rol":     shifting(bits.RotateLeft32),
	"ror":     shifting(func(a uint32, n int) uint32 { return bits.RotateLeft32(a, -n) }),
	"tohex": func(l *glua.LState) int {
		text, n := fmt.Sprintf("%08x", bitArg(l, 1)), min(max(l.OptInt(2, 8), -8), 8)
		if n < 0 {
			text, n = strings.ToUpper(text), -n
		}
		return push(l, glua.LString(text[8-n:]))
	},
}

func bitArg(l *glua.LState, i int) uint32 {
	return uint32(int64(math.RoundToEven(math.Mod(float64(l.CheckNumber(i)), 1<<32))))
}

func pushBits(l *glua.LState, a uint32) int { return push(l, glua.LNumber(int32(a))) }

func unary(op func(uint32) uint32) glua.LGFunction {
	return func(l *glua.LState) int { return pushBits(l, op(bitArg(l, 1))) }
}

func folding(op func(a, b uint32) uint32) glua.LGFunction {
	return func(l *glua.LState) int {
		a := bitArg(l, 1)
		for i := 2; i <= l.GetTop(); i++ {
			a = op(a, bitArg(l, i))
		}
		return pushBits(l, a)
	}
}

func shifting(op func(uint32, int) uint32) glua.LGFunction {
	return func(l *glua.LState) int { return pushBits(l, op(bitArg(l, 1), int(bitArg(l, 2)&31))) }
}
