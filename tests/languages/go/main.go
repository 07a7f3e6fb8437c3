// Runs the calls that tests/src/harness/driver.rs sends, with go-redis's default settings.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"rediscounter"
)

var (
	topology, address, prefix = os.Args[1], "127.0.0.1:" + os.Args[2], os.Args[3]
	client                    = connect()
	fake, _                   = rediscounter.NewFake(rediscounter.Options{Prefix: prefix})
	counters                  = fake.Counters
)

func connect() redis.UniversalClient {
	options := &redis.UniversalOptions{Addrs: []string{address}, Username: "app", Password: "app-password"}
	options.IsClusterMode = topology == "cluster"
	if topology == "sentinel" {
		options.MasterName = "main"
	}
	return redis.NewUniversalClient(options)
}

// exact turns JSON's whole numbers into integers.
func exact(value any) any {
	if number, isNumber := value.(float64); isNumber && number == float64(int64(number)) {
		return int64(number)
	}
	list, _ := value.([]any)
	for at := range list {
		list[at] = exact(list[at])
	}
	return value
}

func run(method string, args []any, named map[string]any) (result any, err error) {
	var options []rediscounter.Option
	for name, option := range map[string]func(int64) rediscounter.Option{"min": rediscounter.Min, "max": rediscounter.Max} {
		if bound, isGiven := named[name].(float64); isGiven {
			options = append(options, option(int64(bound)))
		}
	}
	if token, isGiven := named["token"].(string); isGiven {
		options = append(options, rediscounter.Token(token))
	}
	switch method {
	case "limit":
		timeout := time.Duration(args[0].(int64)) * time.Second
		counters, err = rediscounter.New(client, rediscounter.Options{Prefix: prefix, Timeout: timeout})
		return nil, err
	case "wrong_client":
		wrong := []rediscounter.Client[*redis.Cmd]{redis.NewRing(&redis.RingOptions{}), client.Pipeline()}
		_, err = rediscounter.New(wrong[args[0].(int64)], rediscounter.Options{})
		return nil, err
	case "set_down":
		fake.SetDown(args[0].(bool))
		return nil, nil
	case "delete_row":
		return nil, fake.DeleteRow(args[0].(string), args[1])
	}
	ctx, model, id, column := context.Background(), args[0].(string), args[1], args[2].(string)
	switch method {
	case "key":
		return counters.Key(model, id, column)
	case "get":
		return counters.Get(ctx, model, id, column)
	case "page":
		return counters.Page(ctx, model, id, column)
	case "incr":
		return counters.Incr(ctx, model, id, column, args[3].(int64), options...)
	case "incr_within":
		return counters.IncrWithin(ctx, model, id, column, args[3].(int64), options...)
	case "set":
		return counters.Set(ctx, model, id, column, args[3].(int64), options...)
	}
	return nil, counters.Count(ctx, model, id, column, args[3].(int64))
}

func attempt(call []any) any {
	result, err := run(call[0].(string), exact(call[1]).([]any), call[2].(map[string]any))
	var notCounted *rediscounter.NotCountedError
	var unknown *rediscounter.OutcomeUnknownError
	switch {
	case errors.As(err, &notCounted):
		return fmt.Sprintf("not counted: %s: %s", notCounted.Code, err)
	case errors.As(err, &unknown):
		return "unknown: " + unknown.Token
	case errors.Is(err, rediscounter.ErrInvalid):
		return "invalid: " + err.Error()
	case err != nil:
		panic(err)
	}
	return result
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		var calls [][]any
		if err := json.Unmarshal(lines.Bytes(), &calls); err != nil {
			panic(err)
		}
		results := make([]any, len(calls))
		var group sync.WaitGroup
		for at, call := range calls {
			group.Add(1)
			go func() {
				defer group.Done()
				results[at] = attempt(call)
			}()
		}
		group.Wait()
		if err := json.NewEncoder(os.Stdout).Encode(results); err != nil {
			panic(err)
		}
	}
}
