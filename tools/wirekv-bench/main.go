// Command wirekv-bench generates load for any memcached server, and runs
// wirekv's demonstration, comparison and experiments. See docs/benchmarking.md.
package main

import (
	"os"

	"github.com/wirekv/wirekv/tools/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:], os.Stdout, os.Stderr)) }
