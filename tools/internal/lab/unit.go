package lab

import (
	"fmt"
	"math"
	"strconv"
)

// Unit is what a figure counts.
type Unit string

// The units.
const (
	Count       Unit = ""
	Share       Unit = "share"
	Times       Unit = "×"
	PerSecond   Unit = "/s"
	Percent     Unit = "%"
	Points      Unit = "points"
	Nanos       Unit = "ns"
	Micros      Unit = "µs"
	Millis      Unit = "ms"
	Bytes       Unit = "B"
	MB          Unit = "MB" // 2^20 bytes, as in -m
	Watts       Unit = "W"
	Microjoules Unit = "µJ"
)

// Format returns a value with its unit, to about three digits.
func (u Unit) Format(v float64) string {
	switch {
	case u == Share:
		return fmt.Sprintf("%.3f", v)
	case u == Times:
		return fmt.Sprintf("%.2f×", v)
	case u == PerSecond && v >= 999_500:
		return fmt.Sprintf("%.2f M/s", v/1e6)
	case u == PerSecond && v >= 1e3:
		return digits(v/1e3) + " k/s"
	case u == PerSecond, u == Percent:
		return digits(v) + string(u)
	case u == Count:
		return digits(v)
	}
	return digits(v) + " " + string(u)
}

func digits(v float64) string {
	decimals := 2
	if size := math.Abs(v); size >= 100 || v == math.Trunc(v) {
		decimals = 0
	} else if size >= 10 && size < 99 { // 99.95% is not 100%
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}
