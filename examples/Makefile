# A pipeline that fits, plots and predicts. From the project's folder: make -C examples
DPDNCV ?= dpdncv
DATA := ../sample_data/data.csv
NEW := ../sample_data/new.csv

.PHONY: all
all: build/predictions.csv build/fit.png build/outliers.png

# dpdncv replaces its outputs only if it succeeds, so a failed step never looks finished.
# --strict also stops the pipeline on a warning.
build/model.json: $(DATA) | build
	$(DPDNCV) fit $< --y target --strict --quiet -o $@

build/fit.png: $(DATA) | build
	$(DPDNCV) fit $< --y target --plot $@

build/outliers.png: $(DATA) build/model.json
	$(DPDNCV) influence $< --model build/model.json --plot $@

build/predictions.csv: $(NEW) build/model.json
	$(DPDNCV) predict $< --model build/model.json --interval 0.95 -o $@

build:
	mkdir $@
