site_name: bayesfilm
site_description: Bayesian inference and experimental design for biofilm growth
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from elsewhere, and the site should work offline
  navigation_depth: 2
use_directory_urls: false
extra_css: [site.css]
exclude_docs: scripts/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/first-fit.md
      - tutorials/microprofile.md
      - tutorials/granule.md
      - tutorials/well.md
      - tutorials/flow-cell.md
      - tutorials/reactor.md
      - tutorials/time-kill.md
      - tutorials/colony-width.md
      - tutorials/mound.md
      - tutorials/film.md
      - tutorials/example1.md
      - tutorials/own-kinetics.md
  - Reference:
      - your-own-data.md
      - data-files.md
      - problem-file.md
      - wider-model.md
      - dimensions.md
      - variation.md
      - reading-a-report.md
      - results.md
      - compare-and-predict.md
      - design.md
      - calibration.md
      - cluster.md
      - python-api.md
      - glossary.md
  - Methods:
      - numerical-methods.md
      - statistical-methods.md
      - check-methods.md
      - design-methods.md
      - performance.md
      - code-map.md
  - Studies:
      - study-paper.md
      - study-noise.md
      - study-design.md
      - study-dimensions.md
      - study-colonies.md
      - study-salmonella.md
      - study-yeast.md
