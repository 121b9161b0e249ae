package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

const variablePrefix = "WIREKV_"

// Kubernetes and Docker's links describe a service named wirekv, or wirekv-udp,
// in variables that begin like ours: WIREKV_PORT=tcp://10.0.0.1:11211. Images
// often note their WIREKV_VERSION.
const notOurs = `^\w+_PORT=(tcp|udp|sctp)://|^\w+_(SERVICE_(HOST|PORT\w*)|PORT_\d+_(TCP|UDP|SCTP)\w*|ENV_\w+|NAME|VERSION)=`

// variable returns the name of a flag's variable, or "" if it has none.
func (o *option) variable() string {
	if o.isQuery() {
		return ""
	}
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(o.long, "-", "_"))
}

// readVariables also returns the names that look like ours and are not.
func readVariables(env []string) (list []setting, unknown []string, err error) {
	var foreign *regexp.Regexp
	for _, entry := range slices.Sorted(slices.Values(env)) {
		name, value, _ := strings.Cut(entry, "=")
		// A file of variables that was saved with CRLF leaves the CR in each.
		if value = strings.TrimFunc(value, isBlank); !strings.HasPrefix(name, variablePrefix) || value == "" {
			continue
		}
		if foreign == nil {
			foreign = regexp.MustCompile(notOurs)
		}
		i := slices.IndexFunc(flags, func(o option) bool { return o.variable() == name })
		switch {
		case foreign.MatchString(entry):
		case i < 0:
			unknown = append(unknown, name+" (no flag has this variable)")
		case flags[i].arg != "":
			list = append(list, setting{option: &flags[i], value: value, origin: name})
		default:
			times, err := switchCount(&flags[i], value)
			if err != nil {
				return nil, nil, fmt.Errorf("%s=%s: %w", name, value, err)
			}
			for range max(times, 1) {
				list = append(list, setting{option: &flags[i], value: "true", origin: name, off: times == 0})
			}
		}
	}
	return list, unknown, nil
}

// switchCount returns how many times a variable gives its switch.
func switchCount(o *option, value string) (times int, err error) {
	switch strings.ToLower(value) {
	case "0", "false", "no", "off":
		return 0, nil
	case "1", "true", "yes", "on":
		return 1, nil
	}
	if o.long != "verbose" {
		return 0, errors.New("want true or false")
	}
	err = number(&times, value, 0, 3)
	return times, err
}
