# Writes the data and values.json. From this folder: Rscript values.R
suppressMessages({library(geepack); library(sandwich); library(jsonlite)})

cells <- as.data.frame(UCBAdmissions)
admissions <- data.frame(cells[cells$Admit == "Admitted", c("Gender", "Dept")],
                         yes = cells$Freq[cells$Admit == "Admitted"],
                         no = cells$Freq[cells$Admit == "Rejected"])
ships <- subset(MASS::ships, service > 0)
sets <- list(admissions = admissions, mtcars = mtcars, ships = ships, sitka = MASS::Sitka,
             dietox = dietox[c("Pig", "Time", "Cu", "Weight")], nhanes2 = mice::nhanes2,
             lung = survival::lung[c("time", "status", "sex", "ph.ecog")])
for (name in names(sets)) write.csv(sets[[name]], paste0(name, ".csv"), row.names = FALSE)

table_of <- function(fit) {
  columns <- coef(summary(fit))
  list(params = unname(columns[, 1]), bse = unname(columns[, 2]), pvalues = unname(columns[, 4]))
}
hc3 <- function(fit) list(params = unname(coef(fit)), bse = unname(sqrt(diag(vcovHC(fit, "HC3")))))
exact <- glm.control(epsilon = 1e-14)
visits <- read.csv("../../../datasets/dvisits.csv")

write_json(list(
  computed_with = paste(R.version.string, "with geepack", packageVersion("geepack"),
                        "and sandwich", packageVersion("sandwich")),
  admissions = table_of(glm(cbind(yes, no) ~ Dept, quasibinomial, admissions, control = exact)),
  ships = table_of(glm(incidents ~ type + factor(year) + factor(period) + offset(log(service)),
                       quasipoisson, ships, control = exact)),
  sitka = table_of(geeglm(size ~ treat + Time, id = tree, data = MASS::Sitka, corstr = "ar1")),
  dietox = table_of(geeglm(Weight ~ Cu + Time, id = Pig, data = dietox, corstr = "exchangeable")),
  dvisits = hc3(glm(doctorco ~ sex + illness + actdays, poisson, visits, control = exact)),
  mtcars = hc3(lm(mpg ~ cyl + wt, mtcars))
), "values.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
