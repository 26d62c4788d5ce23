package textfile

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"

	"github.com/vmprep/vmprep/protocol/fault"
	"github.com/vmprep/vmprep/protocol/lazyregexp"
)

// ReadTOML reads the file at path into v, over the values that v has.
func ReadTOML[T any](path string, v *T) error {
	text, err := Read(path)
	if err != nil {
		return err
	}
	return ParseTOML(path, text, v)
}

// ParseTOML parses decoded text into v. Keys match in any letter case. An
// unknown key is an error, because ignoring it would ignore what its writer
// meant.
func ParseTOML[T any](name, text string, v *T) error {
	err := decode(text, v)
	if err == nil {
		return nil
	}
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		return unknownKey(name, &unknown.Errors[0], tablesOf[T](text))
	}
	cause := strings.TrimPrefix(err.Error(), "toml: ")
	if m := wrongType.FindStringSubmatch(cause); m != nil {
		cause = "a TOML " + m[1] + " is the wrong kind of value here"
	}
	at, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fault.New(fault.InvalidInput, "%s%s: %s", name, Locate(text, err, func(*T) error { return nil }), cause).Then("correct that line")
	}
	line, column := at.Position()
	advice := `text goes in straight quotes, as in key = "text"`
	switch rest := textAt(text, line, column); {
	case strings.Contains(cause, "escape"):
		advice = `text with backslashes goes in single quotes, as in key = 'a\b'`
	case capitalBool.MatchString(rest):
		advice = "true and false go in lower case"
	case rest != "" && rest[0] >= utf8.RuneSelf && firstByte.MatchString(cause):
		r, _ := utf8.DecodeRuneInString(rest)
		cause = firstByte.ReplaceAllLiteralString(cause, fmt.Sprintf("%#U", r))
		advice = "spaces must be plain ones, and " + advice
	}
	return fault.New(fault.InvalidInput, "%s:%d: %s", name, line, cause).Then("correct that line; %s", advice)
}

// textAt returns the rest of a line. Both numbers count from 1.
func textAt(text string, line, column int) string {
	lines := strings.Split(text, "\n")
	if line > len(lines) || column > len(lines[line-1]) {
		return ""
	}
	return lines[line-1][column-1:]
}

func decode[T any](text string, v *T) error {
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(v); err != nil {
		return err
	}
	if err := checkSpellings(tablesOf[T](text)); err != nil {
		return err
	}
	return checkStrings(reflect.ValueOf(v))
}

// checkStrings runs the UnmarshalText of string types, which the library fills
// without asking. A misspelt choice would otherwise be taken.
func checkStrings(v reflect.Value) error {
	var children []reflect.Value
	switch v.Kind() {
	case reflect.String:
		if !v.CanSet() || v.Len() == 0 {
			return nil
		}
		if u, ok := reflect.TypeAssert[encoding.TextUnmarshaler](v.Addr()); ok {
			return u.UnmarshalText([]byte(v.String()))
		}
	case reflect.Pointer:
		children = append(children, v.Elem())
	case reflect.Slice:
		for i := range v.Len() {
			children = append(children, v.Index(i))
		}
	case reflect.Struct:
		for i := range v.NumField() {
			if v.Type().Field(i).IsExported() {
				children = append(children, v.Field(i))
			}
		}
	default:
	}
	for _, child := range children {
		if err := checkStrings(child); err != nil {
			return err
		}
	}
	return nil
}

// maxLocated bounds a search whose cost is the square of the file's length.
const maxLocated = 2000

// Locate returns ":LINE" for an error that came without one: the end of the
// shortest beginning of a TOML file that gives the same error, as it is parsed
// or from check. It returns "" if it finds none.
func Locate[T any](text string, want error, check func(*T) error) string {
	line, end := 0, 0
	for next := range strings.Lines(text) {
		if line, end = line+1, end+len(next); line > maxLocated {
			break
		}
		v := new(T)
		err := decode(text[:end], v)
		if err == nil {
			err = check(v)
		}
		if err != nil && err.Error() == want.Error() {
			return ":" + strconv.Itoa(line)
		}
	}
	return ""
}

var (
	// The library's own words for this name Go types.
	wrongType = lazyregexp.New(`^cannot (?:decode|store) TOML (.+?) into`)
	// The library shows a character's first byte as though it were the whole.
	firstByte   = lazyregexp.New(`U\+00[C-F][0-9A-F] '.'`)
	capitalBool = lazyregexp.New(`^(?:True|TRUE|False|FALSE)\b`)
)
