// Reads one JSON body from each line, and prints the payments in it as a Go backend would see them.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"strconv"
)

// encoding/json matches these names without letter case, and the last match wins.
type payment struct {
	Amount    any       `json:"amount"`
	To        any       `json:"to"`
	Token     any       `json:"token"`
	Transfers []payment `json:"transfers"`
}

func each(texts []string, value any) []string {
	switch value := value.(type) {
	case nil:
		return texts
	case []any:
		for _, element := range value {
			texts = each(texts, element)
		}
		return texts
	case float64:
		return append(texts, strconv.FormatFloat(value, 'f', -1, 64))
	default:
		return append(texts, fmt.Sprint(value))
	}
}

func main() {
	lines, out := bufio.NewScanner(os.Stdin), json.NewEncoder(os.Stdout)
	for lines.Scan() {
		var body payment
		if json.Unmarshal(lines.Bytes(), &body) != nil {
			fmt.Println("null")
			continue
		}
		amounts, to := []string{}, []string{}
		for _, one := range append(body.Transfers, body) {
			amounts, to = each(amounts, one.Amount), each(to, one.To)
		}
		out.Encode(map[string]any{"amounts": amounts, "to": to, "token": body.Token})
	}
}
