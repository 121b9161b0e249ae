package fleet

import (
	"testing"

	"github.com/wirekv/wirekv/internal/servertest"
)

func TestMain(m *testing.M) { servertest.Main(m) }
