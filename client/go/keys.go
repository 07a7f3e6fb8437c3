package rediscounter

import (
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"
)

var (
	namePattern = regexp.MustCompile(`^\w{1,64}$`)
	escaper     = strings.NewReplacer(`\`, `\\`, `,`, `\,`)
)

func keyOf(prefix, model string, id any, column string) (string, error) {
	for _, name := range []string{model, column} {
		if !namePattern.MatchString(name) {
			return "", invalidKey("%q is not 1 to 64 of A-Z a-z 0-9 _", name)
		}
	}
	parts, isList := id.([]any)
	if !isList {
		parts = []any{id}
	}
	texts := make([]string, len(parts))
	for at, part := range parts {
		text, isID := spelt(part)
		if !isID {
			return "", invalidKey("a %T is no id", part)
		}
		if len(parts) > 1 {
			text = escaper.Replace(text)
		}
		texts[at] = text
	}
	text := strings.Join(texts, ",")
	if text == "" || len(text) > 1024 || strings.Contains(text, "}") {
		return "", invalidKey("an id is 1 to 1,024 bytes, any but }")
	}
	return prefix + "{" + model + ":" + text + "}:" + column, nil
}

// spelt goes by the kind first, as the String of a named integer is not what its column holds.
func spelt(part any) (string, bool) {
	value := reflect.ValueOf(part)
	switch {
	case value.CanInt():
		return strconv.FormatInt(value.Int(), 10), true
	case value.CanUint():
		return strconv.FormatUint(value.Uint(), 10), true
	case value.Kind() == reflect.String:
		return value.String(), true
	}
	_, isTime := part.(time.Time)
	if stringer, hasText := part.(fmt.Stringer); hasText && !isTime && value.Kind() != reflect.Pointer {
		return stringer.String(), true
	}
	return "", false
}

func invalidKey(format string, args ...any) error {
	return fmt.Errorf("%w: invalid counter key: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

func checkPrefix(prefix string) error {
	if len(prefix) > 128 || strings.ContainsAny(prefix, "{}") || strings.ContainsFunc(prefix, unicode.IsControl) {
		return fmt.Errorf("%w: a prefix is up to 128 bytes, without braces or control characters", ErrInvalid)
	}
	return nil
}
