package board

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/wirekv/wirekv/internal/netfpga"
)

var reads = map[string]*netfpga.Entry{
	"get k\r\n":                                       {Key: []byte("k")},
	"*2\r\n$3\r\nget\r\n$2\r\n\r\n\r\n":               {Key: []byte("\r\n")},
	"*3\r\n$4\r\nHGET\r\n$1\r\nk\r\n$1\r\nf\r\n":      {Kind: netfpga.Field, Key: []byte("k"), Field: []byte("f")},
	"*3\r\n$9\r\nSISMEMBER\r\n$1\r\nk\r\n$1\r\nm\r\n": {Kind: netfpga.Member, Key: []byte("k"), Value: []byte("m")},

	"get k k\r\n": nil, "get \r\n": nil, "get k": nil, "gets k\r\n": nil, "": nil,
	"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n": nil, "*2\r\n$3\r\nGET\r\n$9\r\nk\r\n": nil, "*2\r\n$3\r\nGET\r\n$1\r\nk\r\n*": nil,
}

func TestParseRead(t *testing.T) {
	for request, want := range reads {
		if got, ok := parseRead([]byte(request)); ok != (want != nil) || ok && !reflect.DeepEqual(got, *want) {
			t.Errorf("%q: %+v, %v", request, got, ok)
		}
	}
}

func FuzzParseRead(f *testing.F) {
	for request := range reads {
		f.Add([]byte(request))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		if e, ok := parseRead(request); ok && !bytes.Contains(request, append(bytes.Clone(e.Key), "\r\n"...)) {
			t.Errorf("%q has no key %q", request, e.Key)
		}
	})
}

func TestWorkersAllocateNothing(t *testing.T) {
	b := &Board{samples: make(chan sample, 1)}
	batch := [][]byte{[]byte("get k\r\n")}
	if n := testing.AllocsPerRun(100, func() { b.Sample(batch); <-b.samples; b.drop(batch[0]) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
