// Waitingline is a small application on wirekv's UDP client. Cameras watch the
// queues of a venue and record each person who joins or leaves one, and phones
// ask where the wait is shortest. Both are simulated.
//
//	wirekv -l 127.0.0.1 -U 11211 --resp-port 6379 &
//	go run ./examples/waitingline -server 127.0.0.1:6379
//
// It uses the keys "waitingline:N", which expire a minute after it ends.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"time"

	"github.com/wirekv/wirekv/client"
)

func main() {
	var v venue
	server := flag.String("server", "", "the `host:port` of wirekv's --resp-port, with UDP on")
	duration := flag.Duration("duration", 10*time.Second, "how long to run")
	flag.IntVar(&v.lines, "lines", 4, "waiting lines, each with a camera")
	flag.IntVar(&v.phones, "phones", 16, "phones")
	flag.DurationVar(&v.frame, "frame", 20*time.Millisecond, "time between a camera's pictures; a phone looks every fifth")
	flag.Parse()
	if *server == "" || flag.NArg() > 0 || v.lines < 1 || v.phones < 1 || v.frame <= 0 || *duration <= 0 {
		fmt.Fprintln(os.Stderr, "waitingline needs -server, and its numbers must be above 0")
		flag.Usage()
		os.Exit(2)
	}
	if err := run(v, *server, *duration); err != nil {
		fmt.Fprintln(os.Stderr, "waitingline:", err)
		os.Exit(1)
	}
}

func run(v venue, server string, duration time.Duration) error {
	c, err := client.Dial(server, client.Options{})
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, duration)
	defer cancel()
	return v.simulate(ctx, c, os.Stdout)
}
