package config

import (
	"errors"
	"net"
	"strconv"
	"strings"
)

func admin(c *Config, v string) error {
	if v = strings.TrimSpace(v); v == "off" {
		c.Admin = ""
		return nil
	}
	if !strings.Contains(v, ":") {
		v = "127.0.0.1:" + v
	}
	var port int
	host, digits, err := net.SplitHostPort(v)
	if err != nil || number(&port, digits, 1, 65535) != nil {
		return errors.New("want PORT or HOST:PORT, such as 127.0.0.1:9150, with an IPv6 address in brackets")
	}
	if host == "*" {
		host = ""
	}
	c.Admin = net.JoinHostPort(host, strconv.Itoa(port))
	return nil
}

func control(c *Config, v string) error {
	if c.Control, c.NoControl = "", v == "off"; c.NoControl {
		return nil
	}
	if strings.HasPrefix(v, "@") {
		return errors.New("an abstract socket has no permissions to guard it: name a file")
	}
	return text(&c.Control, v)
}
