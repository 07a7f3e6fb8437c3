package rediscounter

import (
	"errors"
	"strings"
)

// ErrInvalid is wrapped by the error for an argument that cannot be used. Nothing was sent.
var ErrInvalid = errors.New("invalid argument")

// NotCountedError says that the call changed nothing, so that it is safe to make again.
type NotCountedError struct {
	// Code is the first word of Redis's refusal, such as NOROW. It is UNAVAILABLE if Redis could not
	// be reached in time, and DOWN if it was known to be down and was not tried.
	Code string
	text string
}

func (e *NotCountedError) Error() string { return e.text }

// OutcomeUnknownError says that a write was sent but not answered. It was counted once, or not at all.
type OutcomeUnknownError struct {
	// Token is for finding out: make the same call with it within two minutes.
	Token string
	text  string
}

func (e *OutcomeUnknownError) Error() string { return "the write may have been counted: " + e.text }

func notCounted(text string) error { return &NotCountedError{codeOf(text), text} }

func codeOf(text string) string {
	code, _, _ := strings.Cut(text, " ")
	return code
}
