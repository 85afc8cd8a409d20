# Restore noisy/*.png into restored/, from the examples in clean/:
#   make -f example.mk -j4

SNIS ?= snis
FLAGS ?=

EXAMPLES := $(wildcard clean/*.png)
RESULTS := $(patsubst noisy/%,restored/%,$(wildcard noisy/*.png))

.PHONY: all
all: $(RESULTS)

# If an example is unreadable, snis indexes the rest and exits 1. Do not take that index as made.
.DELETE_ON_ERROR:

examples.h5: $(EXAMPLES)
	$(SNIS) index clean -o $@

# make runs the files in parallel, so each call gets one core.
restored/%.png: noisy/%.png examples.h5
	$(SNIS) restore $< -o $@ --index examples.h5 --jobs 1 $(FLAGS)
