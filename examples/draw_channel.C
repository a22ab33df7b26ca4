// Draws one channel of an output: average pulse, noise, shape indicator and efficiency.
//
//   root -l -b -q 'draw_channel.C("cuore_lowthr.root", 1)'

#include <TCanvas.h>
#include <TEfficiency.h>
#include <TFile.h>
#include <TH1D.h>
#include <TTree.h>

#include <cstdio>
#include <memory>
#include <stdexcept>

void draw_channel(const char *path, int channel = 1)
{
   std::unique_ptr<TFile> file(TFile::Open(path));
   TDirectory *folder = file ? file->GetDirectory(Form("ch%d", channel)) : nullptr;
   if (!folder)
      throw std::runtime_error(Form("%s has no results for channel %d", path, channel));

   TCanvas canvas("canvas", "", 1200, 800);
   canvas.Divide(2, 2);

   canvas.cd(1);
   auto pulse = folder->Get<TH1D>("average_pulse");
   pulse->SetStats(false);
   pulse->Draw("hist");

   canvas.cd(2)->SetLogy();
   auto noise = folder->Get<TH1D>("noise_psd");
   noise->SetStats(false);
   noise->GetXaxis()->SetRange(2, noise->GetNbinsX()); // the first bin is DC
   noise->Draw("hist");

   canvas.cd(3);
   auto count = file->Get<TTree>("events")->Draw("log10(shape_indicator):log10(amplitude)",
                                                Form("channel == %d && shape_indicator > 0", channel));
   std::printf("%lld events\n", count);

   // There is none if the input had no heater flags.
   if (auto efficiency = folder->Get<TEfficiency>("heater_efficiency")) {
      canvas.cd(4)->SetLogx();
      efficiency->Draw("AP");
      int last = efficiency->GetTotalHistogram()->GetNbinsX();
      std::printf("efficiency at the highest energy: %.4f\n", efficiency->GetEfficiency(last));
   }
   canvas.SaveAs(Form("channel_%d.pdf", channel));
}
