package bpf

import (
	"errors"
	"fmt"
	"os"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

type handedMap struct {
	name string
	m    **ebpf.Map
}

// handedMaps lists the maps in the order in which they follow the link among
// the exported files. Later releases may only append to it.
func (p *Program) handedMaps(hot bool) []handedMap {
	o := &p.maps
	maps := []handedMap{{"services", &o.Services}, {"sources", &o.Sources}, {"sockets", &o.Sockets}, {"counters", &o.Counters}}
	if hot {
		maps = append(maps, handedMap{"hot", &p.hotMap})
	}
	return maps
}

// Export returns duplicates of the descriptors that [Adopt] needs. The program
// stays attached while they are open.
func (p *Program) Export() ([]*os.File, error) {
	if p.link == nil {
		return nil, errors.New("bpf: export: the program is not attached")
	}
	link, err := dupFile(int(p.link.Fd()), "xdp-link")
	if err != nil {
		return nil, err
	}
	files := []*os.File{link}
	for _, h := range p.handedMaps(p.hotMap != nil) {
		f, err := dupFile((*h.m).FD(), h.name)
		if err != nil {
			closeAll(files)
			return nil, err
		}
		files = append(files, f)
	}
	return files, nil
}

// Adopt takes over an exported program, which runs on undisturbed. Since Linux
// 5.19 neither that nor SetRules needs privileges. The caller still owns files.
func Adopt(files []*os.File) (*Program, error) {
	p := new(Program)
	if err := p.adopt(files); err != nil {
		p.Close()
		return nil, fmt.Errorf("bpf: adopt: %w", err)
	}
	return p.mapped()
}

func (p *Program) adopt(files []*os.File) error {
	maps := p.handedMaps(len(files) > 1+len(p.handedMaps(false)))
	if len(files) != 1+len(maps) {
		return fmt.Errorf("got %d descriptors, want %d", len(files), 1+len(maps))
	}
	spec, err := loadSteer()
	if err != nil {
		return err
	}
	if p.link, err = dupFile(int(files[0].Fd()), "xdp-link"); err != nil {
		return err
	}
	for i, h := range maps {
		fd, err := unix.FcntlInt(files[1+i].Fd(), unix.F_DUPFD_CLOEXEC, 0)
		if err != nil {
			return err
		}
		if *h.m, err = ebpf.NewMapFromFD(fd); err != nil {
			return fmt.Errorf("map %s: %w", h.name, err)
		}
		got, want := *h.m, spec.Maps[h.name]
		if got.Type() != want.Type || got.KeySize() != want.KeySize || got.ValueSize() != want.ValueSize {
			return fmt.Errorf("map %s has another layout", h.name)
		}
	}
	return nil
}

func dupFile(fd int, name string) (*os.File, error) {
	fd, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("bpf: duplicate %s: %w", name, err)
	}
	return os.NewFile(uintptr(fd), name), nil
}
